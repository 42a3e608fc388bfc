import { type BuildPattern, USER } from './build-patterns.js';

// Decides whether patterns could give one name to two users, whatever the logins are. Two patterns are matched against
// all names at once, a character at a time. They conflict if both can match while they read `{user}` from different
// places in the name.

interface Step {
  accepts: (character: string) => boolean;
  /** It takes any number of characters. Otherwise it takes one. */
  repeats: boolean;
  isUser: boolean;
}

function stepsOf({ tokens }: BuildPattern): Step[] {
  const inSegment = (character: string): boolean => !'/:'.includes(character);
  return tokens.flatMap((token, index): Step[] => {
    // A second `{user}` counts as any text, which can only find more conflicts.
    const isUser = index === tokens.indexOf(USER);
    if (token === USER) return [false, true].map((repeats) => ({ accepts: inSegment, repeats, isUser }));
    if (token === '*') return [{ accepts: inSegment, repeats: true, isUser }];
    if (token === '**') return [{ accepts: (character) => character !== ':', repeats: true, isUser }];
    return [{ accepts: (character) => character === token, repeats: false, isUser }];
  });
}

/** A name that the two patterns could give to different users. */
function contestedName(one: BuildPattern, other: BuildPattern): string | undefined {
  const [left, right] = [stepsOf(one), stepsOf(other)];
  const alphabet = new Set(['a', ...[...one.tokens, ...other.tokens].filter(({ length }) => length === 1)]);
  const states = new Map<string, { i: number; j: number; differ: boolean; name: string }>();
  const reach = (i: number, j: number, differ: boolean, name: string): void => {
    if (!states.has(`${i} ${j} ${differ}`)) states.set(`${i} ${j} ${differ}`, { i, j, differ, name });
  };

  reach(0, 0, false, '');
  for (const { i, j, differ, name } of states.values()) {
    const [a, b] = [left[i], right[j]];
    if (!a && !b && differ) return name;
    if (a?.repeats) reach(i + 1, j, differ, name);
    if (b?.repeats) reach(i, j + 1, differ, name);
    const character = a && b && [...alphabet].find((next) => a.accepts(next) && b.accepts(next));
    if (character)
      reach(a.repeats ? i : i + 1, b.repeats ? j : j + 1, differ || a.isUser !== b.isUser, name + character);
  }
  return undefined;
}

/** Why these patterns don't give each name one owner, if that is so. */
export function overlapIn(patterns: BuildPattern[]): string | undefined {
  for (const [index, one] of patterns.entries()) {
    if (!one.tokens.includes(USER))
      return `${one.text} gives its names to every user; put ${USER} in its path or tag`;
    for (const other of patterns.slice(index)) {
      const name = other.tokens.includes(USER) ? contestedName(one, other) : undefined;
      const subject = one === other ? one.text : `${one.text} and ${other.text}`;
      if (name)
        return `${subject} could give a name like ${name} to two users; leave only one place where ${USER} can stand`;
    }
  }
  return undefined;
}
