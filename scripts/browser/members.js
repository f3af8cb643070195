// Shrinks the browser's bundle. A bundler keeps every member of a class or an object,
// under its full name, because it cannot tell who uses it. The compiler can.
const ts = require('typescript');

// Core's object of rules for options, of which the cache needs a few.
const RULES = 'is';

// The objects of these files' interfaces are never stored, or passed to a user.
const INNER_INTERFACES =
  /\/(?:async\/[\w-]+|loading\/[\w-]+|version-store|timeouts|writer)\.ts$/;

function isInnerMember(declaration) {
  const {isDeclarationFile, fileName} = declaration.getSourceFile();
  const {parent} = declaration;
  if (isDeclarationFile) return false;
  if (ts.isInterfaceDeclaration(parent)) return INNER_INTERFACES.test(fileName);
  return (
    ts.isClassElement(declaration) ||
    ts.isParameterPropertyDeclaration(declaration, parent)
  );
}

/** The name that a node uses for a property, and that property's declarations. */
function propertyOf(node, checker) {
  if (ts.isPropertyAccessExpression(node)) {
    const symbol = checker.getSymbolAtLocation(node.name);
    return [node.name.text, symbol?.declarations];
  }
  if (ts.isBindingElement(node) && ts.isObjectBindingPattern(node.parent)) {
    const {text} = node.propertyName ?? node.name;
    const symbol = checker.getTypeAtLocation(node.parent).getProperty(text);
    return [text, symbol?.declarations];
  }
  if (ts.isStringLiteralLike(node)) return [node.text];
  if (!ts.isObjectLiteralExpression(node.parent) || !node.name) return [];
  const {text} = node.name;
  const expected = checker.getContextualType(node.parent);
  const types = expected?.isUnion() ? expected.types : [expected];
  return [
    text,
    types.flatMap(type => type?.getProperty(text)?.declarations ?? []),
  ];
}

/**
 * Finds what `files` do with members. Each word of `outside` counts as a member
 * that others use.
 */
function surveyMembers({files, checker}, outside) {
  const inner = new Set();
  const kept = new Set(outside.match(/\w+/g));
  const rules = new Set();
  const visit = node => {
    const [name, declarations] = propertyOf(node, checker);
    const isInner = declarations?.length && declarations.every(isInnerMember);
    if (name) (isInner ? inner : kept).add(name);
    if (name && node.expression?.text === RULES) rules.add(name);
    ts.forEachChild(node, visit);
  };
  for (const file of files) ts.forEachChild(file, visit);

  const isUnused = node => {
    const name = node.name?.text;
    if (!name) return false;
    if (node.parent.parent?.name?.text === RULES) return !rules.has(name);
    const isMethod = ts.isMethodDeclaration(node) || ts.isGetAccessor(node);
    return isMethod && !inner.has(name) && !kept.has(name);
  };
  return {
    /** These names are used only inside the bundle, so they can be shortened. */
    innerNames: [...inner].filter(name => !kept.has(name)),
    /** The text of a file, less the methods and rules that nothing uses. */
    prune: file => blankOut(file, isUnused),
  };
}

/** Lines and columns stay as they are, for the source map. */
function blankOut(file, isUnused) {
  let {text} = file;
  const visit = node => {
    if (!isUnused(node)) return void ts.forEachChild(node, visit);
    const end = node.end + (text[node.end] === ',' ? 1 : 0);
    const blank = text.slice(node.pos, end).replace(/[^\n]/g, ' ');
    text = text.slice(0, node.pos) + blank + text.slice(end);
  };
  ts.forEachChild(file, visit);
  return text;
}

module.exports = {surveyMembers};
