/** The codes of this package's own errors. */
export const ProxyErrorCodes = {
  /** The origin could not be reached, or broke off its answer. */
  ORIGIN_FAILED: 'LOOPWIRE_PROXY_ORIGIN_FAILED',
  /** Middleware read the request's body, and left none that can be sent. */
  BODY_CONSUMED: 'LOOPWIRE_PROXY_BODY_CONSUMED',
} as const;
