// The browser's bundle includes `internal.ts`, and has no libraries to check.
export {};
