const {readFileSync} = require('node:fs');

/** The `ts` code blocks of a Markdown file, each with its first line's number. */
function snippetsOf(file) {
  const text = readFileSync(file, 'utf8');
  return [...text.matchAll(/^ *```(?:ts|typescript)\n([^]*?)^ *```/gm)].map(
    match => ({
      code: match[1],
      line: text.slice(0, match.index).split('\n').length + 1,
    }),
  );
}

module.exports = {snippetsOf};
