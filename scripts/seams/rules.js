// What only the owners in core may do. See docs/architecture.md.
const ts = require('typescript');

const DATABASE_NAME =
  /^(?:loopback-connector-)?(?:postgres(?:ql)?|mysql|mariadb|sqlite3?|mongo(?:db)?|mssql|oracle|sequelize)$/i;
const CONNECTOR_MEMBERS = new Set([
  'connector',
  'executeSQL',
  'beginTransaction',
]);
const TIMERS = new Set(['setTimeout', 'setInterval']);
const NOT_PUBLIC = ts.ModifierFlags.Private | ts.ModifierFlags.Protected;

function isFromLibrary(declaration) {
  return declaration.getSourceFile().fileName.includes('/node_modules/');
}

function isImplementedByUs(declaration) {
  return ts.isClassElement(declaration) && !isFromLibrary(declaration);
}

function withoutCasts(node) {
  const isCast =
    ts.isAsExpression(node) ||
    ts.isParenthesizedExpression(node) ||
    ts.isNonNullExpression(node);
  return isCast ? withoutCasts(node.expression) : node;
}

/**
 * The member that a node names, and the object that it is taken from: `a.b`,
 * `a['b']`, `{b} = a`, `'b' in a`, or a call such as `Reflect.get(a, 'b')`.
 */
function memberOf(node, checker) {
  let object, name;
  if (ts.isPropertyAccessExpression(node)) {
    [object, name] = [node.expression, node.name];
  } else if (ts.isBindingElement(node)) {
    if (!ts.isObjectBindingPattern(node.parent)) return undefined;
    object = node.parent.parent.initializer ?? node.parent;
    name = node.propertyName ?? node.name;
  } else if (ts.isStringLiteralLike(node)) {
    [object, name] = [objectIndexedBy(node), node];
  }
  if (!object || !name.text) return undefined;
  const type = checker.getTypeAtLocation(withoutCasts(object));
  const symbol = type.getNonNullableType().getProperty(name.text);
  return {name: name.text, declarations: symbol?.declarations ?? []};
}

function objectIndexedBy(literal) {
  const {parent} = literal;
  if (ts.isElementAccessExpression(parent)) return parent.expression;
  if (parent.operatorToken?.kind === ts.SyntaxKind.InKeyword) {
    return parent.right;
  }
  const isReflection =
    ts.isCallExpression(parent) &&
    parent.arguments[1] === literal &&
    /^(?:Reflect|Object)\./.test(parent.expression.getText());
  return isReflection ? parent.arguments[0] : undefined;
}

function isPrivate({name, declarations}) {
  if (declarations.some(isImplementedByUs)) return false;
  return (
    /^_(?!_proto__)/.test(name) ||
    declarations.some(
      each =>
        isFromLibrary(each) && ts.getCombinedModifierFlags(each) & NOT_PUBLIC,
    )
  );
}

function isOverwritten(node) {
  const {parent} = node;
  if (ts.isBinaryExpression(parent)) {
    const {kind} = parent.operatorToken;
    return parent.left === node && kind === ts.SyntaxKind.EqualsToken;
  }
  if (ts.isElementAccessExpression(parent)) return isOverwritten(parent);
  return (
    ts.isStringLiteralLike(node) &&
    ts.isCallExpression(parent) &&
    /\.(?:defineProperty|set)$/.test(parent.expression.getText())
  );
}

function isLibraryMethod({declarations}) {
  return declarations.some(
    each =>
      isFromLibrary(each) &&
      (ts.isMethodDeclaration(each) || ts.isMethodSignature(each)),
  );
}

function isDatabaseName(node) {
  if (ts.isRegularExpressionLiteral(node)) {
    return node.text.match(/[\w-]+/g)?.some(word => DATABASE_NAME.test(word));
  }
  const isKey = ts.isIdentifier(node) && node.parent.name === node;
  if (!isKey && !ts.isStringLiteralLike(node)) return false;
  const comparesName = /\bname [!=]== 'memory'$/.test(node.parent.getText());
  return (
    DATABASE_NAME.test(node.text) || (node.text === 'memory' && comparesName)
  );
}

function startsTimer(node) {
  if (ts.isImportSpecifier(node)) {
    return TIMERS.has((node.propertyName ?? node.name).text);
  }
  if (!ts.isCallExpression(node)) return false;
  const callee = node.expression.getText().replace(/^globalThis\./, '');
  return TIMERS.has(callee) || callee === 'AbortSignal.timeout';
}

const HOOK_OWNERS = ['loopback', 'http', 'data'];

/** Gives `{what, does, owners}` if the node does what belongs to an owner. */
function classify(node, checker) {
  const member = memberOf(node, checker);
  const what = member?.name;
  if (member && isPrivate(member)) {
    const does = "uses another library's private member";
    return {
      what,
      does,
      owners: HOOK_OWNERS,
      isHook: true,
      isPrivateMember: true,
    };
  }
  if (member && isLibraryMethod(member) && isOverwritten(node)) {
    const does = "replaces another library's method";
    return {what, does, owners: HOOK_OWNERS, isHook: true};
  }
  if (CONNECTOR_MEMBERS.has(what)) {
    return {what, does: 'reaches into a datasource', owners: ['data']};
  }
  if (isDatabaseName(node)) {
    return {what: node.text, does: 'names a database', owners: ['data']};
  }
  if (ts.isStringLiteralLike(node) && /^text\/event-stream/.test(node.text)) {
    return {what: node.text, does: 'names an event stream', owners: ['http']};
  }
  if (startsTimer(node)) {
    return {what: 'timer', does: 'starts its own', owners: ['async']};
  }
  return undefined;
}

module.exports = {classify};
