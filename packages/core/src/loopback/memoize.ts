/** Remembers a function's answer for each object, for as long as the object lives. */
export function memoize<K extends object, V>(
  compute: (key: K) => V,
): (key: K) => V {
  const answers = new WeakMap<K, V>();
  return key => {
    let answer = answers.get(key);
    if (answer === undefined) answers.set(key, (answer = compute(key)));
    return answer;
  };
}
