// The browser's bundle includes `internal.ts`, and has no libraries to check.
export function warnOfUnexpectedMember(_found: object): void {}
