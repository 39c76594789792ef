//! Which URLs and addresses policy-sync will fetch from. Tenants choose them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use toolgate_service::is_loopback;
use url::{Host, Url};

/// Where plain HTTP is allowed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum PlainHttp {
    #[default]
    Nowhere,
    Loopback,
    Anywhere,
}

pub fn check_url(url: &Url, plain: PlainHttp) -> Result<(), &'static str> {
    let address = match url.host().ok_or("it has no host")? {
        Host::Ipv4(address) => Some(IpAddr::from(address)),
        Host::Ipv6(address) => Some(IpAddr::from(address)),
        Host::Domain(_) => None,
    };
    match url.scheme() {
        "https" => {}
        "http" if plain == PlainHttp::Anywhere || plain == PlainHttp::Loopback && is_loopback(url) => {}
        _ => return Err("it is not HTTPS (plain HTTP needs --allow-http-issuers)"),
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err("it holds credentials");
    }
    address.map_or(Ok(()), check_address)
}

/// Private ranges pass, since many identity providers run inside the cluster.
pub fn check_address(address: IpAddr) -> Result<(), &'static str> {
    const METADATA_V4: Ipv4Addr = Ipv4Addr::new(100, 100, 100, 200);
    const METADATA_V6: [Ipv6Addr; 2] = [
        Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254),
        Ipv6Addr::new(0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254),
    ];
    let barred = match address.to_canonical() {
        IpAddr::V4(v4) => {
            v4.is_link_local()
                || v4.octets()[0] == 0
                || v4.is_multicast()
                || v4.is_broadcast()
                || v4 == METADATA_V4
        }
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 leads to the IPv4 address in the last 32 bits.
            [0x64, 0xff9b, ..] => return check_address(Ipv4Addr::from_bits(v6.to_bits() as u32).into()),
            _ => {
                v6.is_unicast_link_local()
                    || v6.is_unspecified()
                    || v6.is_multicast()
                    || METADATA_V6.contains(&v6)
            }
        },
    };
    if barred { Err("it leads to a link-local or otherwise reserved address") } else { Ok(()) }
}

pub fn check_redirect(from: &Url, to: &Url) -> Result<(), &'static str> {
    if from.origin() == to.origin() { Ok(()) } else { Err("it redirects to another host, port or scheme") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(url: &str, plain: PlainHttp) -> Result<(), &'static str> {
        check_url(&Url::parse(url).unwrap(), plain)
    }

    #[test]
    fn plain_http_needs_leave() {
        assert_eq!(check("https://idp.example.test/a", PlainHttp::Nowhere), Ok(()));
        assert_eq!(check("https://10.0.0.1", PlainHttp::Nowhere), Ok(()));
        assert_eq!(check("http://127.0.0.1:1", PlainHttp::Loopback), Ok(()));
        assert_eq!(check("http://idp.example.test", PlainHttp::Anywhere), Ok(()));
        assert!(check("http://127.0.0.1:1", PlainHttp::Nowhere).is_err());
        assert!(check("http://idp.example.test", PlainHttp::Loopback).is_err());
        assert!(check("ftp://idp.example.test", PlainHttp::Anywhere).is_err());
        assert!(check("https://user:secret@idp.example.test", PlainHttp::Anywhere).is_err());
    }

    #[test]
    fn link_local_addresses_are_refused_however_they_are_spelt() {
        for host in [
            "169.254.1.1",
            "0xa9fe0101",
            "2851995905",
            "0251.0376.1.1",
            "[::ffff:169.254.1.1]",
            "[64:ff9b::a9fe:101]",
            "[fe80::1]",
            "0.0.0.0",
            "[::]",
        ] {
            assert!(check(&format!("https://{host}/"), PlainHttp::Anywhere).is_err(), "{host}");
        }
    }

    #[test]
    fn a_redirect_stays_on_its_origin() {
        let from = Url::parse("https://idp.example.test/a").unwrap();
        assert_eq!(check_redirect(&from, &from.join("/b").unwrap()), Ok(()));
        for to in
            ["https://other.example.test/a", "http://idp.example.test/a", "https://idp.example.test:8443/a"]
        {
            assert!(check_redirect(&from, &Url::parse(to).unwrap()).is_err(), "{to}");
        }
    }
}
