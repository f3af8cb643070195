import ipaddr from 'ipaddr.js';

export type Address = ipaddr.IPv4 | ipaddr.IPv6;

// RFC 4291, section 2.4: nothing outside it is handed out.
const GLOBAL_UNICAST = ipaddr.IPv6.parseCIDR('2000::/3');
// RFC 6052, section 2.1: on an IPv6-only network, this is how IPv4 is reached.
const NAT64 = ipaddr.IPv6.parseCIDR('64:ff9b::/96');

/** Reads any spelling. An IPv4 address inside an IPv6 one is given as IPv4. */
export function parseAddress(text: string): Address | undefined {
  const bare = text.replace(/^\[(.*)\]$/, '$1');
  if (!ipaddr.isValid(bare)) return undefined;
  const address = ipaddr.process(bare);
  return address instanceof ipaddr.IPv6 && address.match(NAT64)
    ? new ipaddr.IPv4(address.toByteArray().slice(-4))
    : address;
}

export function isPublic(address: Address): boolean {
  return (
    address.range() === 'unicast' &&
    (address instanceof ipaddr.IPv4 || address.match(GLOBAL_UNICAST))
  );
}
