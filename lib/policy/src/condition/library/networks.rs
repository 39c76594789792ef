//! Functions on IP addresses and CIDR ranges.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::condition::stop::Stop;
use crate::condition::value::Value;
use crate::condition::{Budget, functions};

/// The longest address has 45 characters.
const LONGEST: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NetworkFunction {
    Ip,
    IsIp,
    IsCanonical,
    Family,
    IsUnspecified,
    IsLoopback,
    IsLinkLocalMulticast,
    IsLinkLocalUnicast,
    IsGlobalUnicast,
    Cidr,
    IsCidr,
    ContainsIp,
    ContainsCidr,
    /// The address with which a range was written.
    Address,
    Masked,
    PrefixLength,
}

pub(super) fn call<'a>(
    function: NetworkFunction,
    operands: &[Value<'a>],
    budget: &Budget,
) -> Result<Value<'a>, Stop> {
    use NetworkFunction as F;
    use Value as V;
    if operands.iter().any(|operand| matches!(operand, V::Text(_))) {
        budget.spend(LONGEST)?;
    }
    let ip = |text: &str| parse_ip(text).ok_or(Stop::Error);
    let cidr = |text: &str| parse_cidr(text).ok_or(Stop::Error);
    let truth = match (function, operands) {
        (F::Ip, [V::Text(text)]) => return ip(text).map(V::Ip),
        (F::Cidr, [V::Text(text)]) => return cidr(text).map(V::Cidr),
        (F::Family, [V::Ip(address)]) => return Ok(V::Int(if address.is_ipv4() { 4 } else { 6 })),
        (F::Address, [V::Cidr(range)]) => return Ok(V::Ip(range.addr())),
        (F::Masked, [V::Cidr(range)]) => return Ok(V::Cidr(range.trunc())),
        (F::PrefixLength, [V::Cidr(range)]) => return Ok(V::Int(range.prefix_len().into())),
        (F::IsIp, [V::Text(text)]) => ip(text).is_ok(),
        (F::IsCidr, [V::Text(text)]) => cidr(text).is_ok(),
        (F::IsCanonical, [V::Text(text)]) => {
            *functions::string(&V::Ip(ip(text)?), budget)?.as_str()? == **text
        }
        (F::IsUnspecified, [V::Ip(address)]) => address.is_unspecified(),
        (F::IsLoopback, [V::Ip(address)]) => address.is_loopback(),
        (F::IsLinkLocalMulticast, [V::Ip(IpAddr::V4(address))]) => matches!(address.octets(), [224, 0, 0, _]),
        (F::IsLinkLocalMulticast, [V::Ip(IpAddr::V6(address))]) => {
            matches!(address.octets(), [0xff, scope, ..] if scope & 0x0f == 2)
        }
        (F::IsLinkLocalUnicast, [V::Ip(address)]) => is_link_local(*address),
        (F::IsGlobalUnicast, [V::Ip(address)]) => {
            !(address.is_unspecified()
                || address.is_loopback()
                || address.is_multicast()
                || is_link_local(*address)
                || *address == Ipv4Addr::BROADCAST)
        }
        (F::ContainsIp, [V::Cidr(range), V::Ip(address)]) => range.contains(address),
        (F::ContainsIp, [V::Cidr(range), V::Text(text)]) => range.contains(&ip(text)?),
        (F::ContainsCidr, [V::Cidr(range), V::Cidr(other)]) => range.contains(other),
        (F::ContainsCidr, [V::Cidr(range), V::Text(text)]) => range.contains(&cidr(text)?),
        _ => return Err(Stop::Error),
    };
    Ok(V::Bool(truth))
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

/// As in Kubernetes, an IPv4 address in IPv6 form (`::ffff:10.0.0.1`) is refused.
pub(in crate::condition) fn parse_ip(text: &str) -> Option<IpAddr> {
    let address: IpAddr = Some(text).filter(|text| text.len() <= LONGEST)?.parse().ok()?;
    (address.to_canonical() == address).then_some(address)
}

fn parse_cidr(text: &str) -> Option<IpNet> {
    let (address, length) = Some(text).filter(|text| text.len() <= LONGEST)?.split_once('/')?;
    let is_plain = length == "0" || !length.starts_with(['0', '+']);
    IpNet::new(parse_ip(address)?, length.parse().ok().filter(|_| is_plain)?).ok()
}
