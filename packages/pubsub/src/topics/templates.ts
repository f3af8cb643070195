const MAX_TEMPLATES = 1000;
const VARIABLE = /\{[^}]*\}|^\+$/;

interface Template {
  text: string;
  /** Each level's fixed text, split where it varies. */
  levels: string[][];
  /** How many characters are fixed. */
  fixed: number;
}

/** Finds the template, such as `orders/{id}`, that a topic was probably made from. */
export class TopicTemplates {
  /** Those with the most fixed text come first. */
  private readonly all: Template[] = [];

  add(text: string): void {
    const {all} = this;
    if (all.length === MAX_TEMPLATES || text.includes('#')) return;
    if (all.some(template => template.text === text)) return;
    const levels = text.split('/').map(level => level.split(VARIABLE));
    all.push({text, levels, fixed: levels.flat().join('').length});
    all.sort((a, b) => b.fixed - a.fixed);
  }

  find(topic: string): string | undefined {
    const given = topic.split('/');
    return this.all.find(
      ({levels}) =>
        levels.length === given.length &&
        levels.every((parts, index) => fits(parts, given[index])),
    )?.text;
  }
}

function fits(parts: string[], level: string): boolean {
  return parts.length === 1
    ? level === parts[0]
    : level.startsWith(parts[0]) && level.endsWith(parts.at(-1)!);
}
