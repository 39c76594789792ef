//! The ways in which a server could read a URI.
//!
//! Each reading is a text in a normal form: the scheme, one slash, the authority and the path. Two special
//! forms let a pattern and a URI meet where one of them leaves something out. `file:///hr` stands for that
//! path on any host, and `db:/host:/table` for that host on its default port, whose number we cannot know.

use std::net::{IpAddr, Ipv4Addr};

use super::text::{decode, fold};

const WEB_PORTS: [(&str, u16); 5] =
    [("http:", 80), ("ws:", 80), ("https:", 443), ("wss:", 443), ("ftp:", 21)];
/// Schemes that reach the same resources as another.
const SYNONYMS: [(&str, &str); 5] = [
    ("https:", "http:"),
    ("wss:", "ws:"),
    ("postgresql:", "postgres:"),
    ("rediss:", "redis:"),
    ("s3a:", "s3:"),
];
const LOCALHOST: &str = "localhost";

/// A URI as leniently as common parsers and file systems read it: [decoded](decode) and [folded](fold).
pub(super) struct Resolved {
    /// The scheme, including its colon.
    pub(super) scheme: String,
    /// The URI has a `.` or `..` segment.
    pub(super) climbs: bool,
    /// The number of bytes of the URI once it is decoded and folded.
    pub(super) length: usize,
    is_web: bool,
    authority: Option<Authority>,
    /// The path, query and fragment.
    rest: String,
}

struct Authority {
    /// What comes before the `@`.
    user: Option<String>,
    host: String,
    /// Absent for a web scheme's default port too.
    port: Option<u16>,
}

impl Resolved {
    pub(super) fn of(uri: &str) -> Self {
        let (decoded, settled) = decode(uri);
        let decoded = fold(decoded);
        let (scheme, rest) = decoded.split_at(decoded.find(':').map_or(0, |colon| colon + 1));
        let scheme = scheme.to_owned();
        let web_port = WEB_PORTS.into_iter().find(|(web, _)| *web == scheme).map(|(_, port)| port);
        let synonym = SYNONYMS.into_iter().find(|(other, _)| *other == scheme);
        let scheme = synonym.map_or(scheme, |(_, usual)| usual.to_owned());
        let on_a_drive = with_plain_drive(rest).filter(|_| scheme == "file:");
        let rest = on_a_drive.as_deref().unwrap_or(rest);
        let climbs =
            !settled || rest.split(['/', '?', '#', ';', '\0']).any(|segment| matches!(segment, "." | ".."));

        // Web schemes have a host after any number of slashes. Others have one after two.
        let from_host =
            if web_port.is_some() { Some(rest.trim_start_matches('/')) } else { rest.strip_prefix("//") };
        let (authority, rest) = match from_host {
            Some(rest) => {
                let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
                (Some(Authority::read(authority, web_port)), rest.to_owned())
            }
            None if scheme == "file:" || rest.starts_with('/') => {
                (Some(Authority::read("", None)), format!("/{rest}"))
            }
            None => (None, rest.to_owned()),
        };
        Self { scheme, climbs, length: decoded.len(), is_web: web_port.is_some(), authority, rest }
    }

    /// Whether a web address has a host with spellings that are not undone here: it is not ASCII, or is a
    /// number such as `0x7f.1`. `uri` is the text as it was sent.
    pub(super) fn has_odd_host(&self, uri: &str) -> bool {
        let Some(Authority { user, host, .. }) = self.authority.as_ref().filter(|_| self.is_web) else {
            return false;
        };
        let is_number =
            |label: &str| label.starts_with("0x") || label.bytes().all(|byte| byte.is_ascii_digit());
        let is_odd_number =
            host.rsplit('.').next().is_some_and(is_number) && host.parse::<Ipv4Addr>().is_err();
        // Undoing the encoding may have cut the authority short of its `@`.
        is_odd_number || !host.is_ascii() || uri.contains('%') && uri.contains('@') && user.is_none()
    }

    /// The forms of a pattern. Unlike a URI, it keeps its user and its host, which may be what tells one
    /// resource from another.
    pub(super) fn pattern_forms(&self) -> Vec<String> {
        let Some(authority) = &self.authority else { return vec![self.text(None)] };
        let user = authority.user.as_deref().filter(|_| !self.is_web);
        let mut ports = vec![authority.written_port()];
        if authority.port.is_some() && !self.is_web {
            ports.push(":".to_owned());
        }
        // In a pattern, a lone number such as the one in `users://7/*` is an ID and not an address.
        let is_address = authority.host.contains(['.', ':']);
        let address = address(&authority.host).filter(|_| is_address);
        let is_local = authority.host == LOCALHOST || address.as_deref() == Some(LOCALHOST);
        let hosts: Vec<_> = [authority.host.as_str()].into_iter().chain(address.as_deref()).collect();
        let mut forms = self.combine(&[user], &hosts, &ports);
        if authority.host.is_empty() || is_local && self.scheme == "file:" {
            forms.extend([self.text(Some("")), self.on_any_host()]);
        }
        forms
    }

    /// The forms of a URI: with and without its user, password, port and host.
    fn forms(&self) -> Vec<String> {
        let Some(authority) = &self.authority else { return vec![self.text(None)] };
        let mut users = vec![None];
        if let Some(user) = authority.user.as_deref().filter(|_| !self.is_web) {
            users.extend([Some(user), user.split(':').next()]);
        }
        let mut ports = vec![authority.written_port()];
        if !self.is_web {
            ports.push(if authority.port.is_some() { "" } else { ":" }.to_owned());
        }
        let address = address(&authority.host);
        let hosts: Vec<_> = [authority.host.as_str()].into_iter().chain(address.as_deref()).collect();
        let mut forms = self.combine(&users, &hosts, &ports);
        // With no path, as in `notes://today`, the host is the resource's own name.
        let has_path =
            !self.rest.trim_start_matches('/').starts_with(['?', '#']) && self.rest.contains(|c| c != '/');
        if !self.is_web && (has_path || self.scheme == "file:") {
            forms.push(self.on_any_host());
        }
        if self.scheme == "file:" && hosts.contains(&LOCALHOST) {
            forms.push(self.text(Some("")));
        }
        forms
    }

    fn combine(&self, users: &[Option<&str>], hosts: &[&str], ports: &[String]) -> Vec<String> {
        let mut forms = Vec::new();
        for user in users.iter().map(|user| user.map(|user| format!("{user}@")).unwrap_or_default()) {
            for host in hosts {
                forms.extend(ports.iter().map(|port| self.text(Some(&format!("{user}{host}{port}")))));
            }
        }
        forms
    }

    fn text(&self, authority: Option<&str>) -> String {
        let Self { scheme, rest, .. } = self;
        merge_slashes(match authority {
            Some(authority) => format!("{scheme}/{authority}{rest}"),
            None => format!("{scheme}{rest}"),
        })
    }

    fn on_any_host(&self) -> String {
        format!("{}//{}", self.scheme, merge_slashes(format!("/{}", self.rest)))
    }
}

/// Every text that `uri` could be taken for. `resolved` is that of `uri`.
pub(super) fn readings(uri: &str, resolved: &Resolved) -> Vec<String> {
    let mut forms = resolved.forms();
    // A parser that finds the `@` first takes a `#`, a `\` or an encoded slash before it as part of the user.
    if let Some((scheme, rest)) = uri.split_once("://") {
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if let Some((_, host)) = authority.rsplit_once('@') {
            forms.extend(Resolved::of(&format!("{scheme}://{host}{path}")).forms());
        }
    }
    // A server may take a bare path for a file's, and the first word after the scheme for a host.
    match (&*resolved.scheme, &resolved.authority) {
        ("", _) if resolved.rest.starts_with('/') => {
            forms.extend(Resolved::of(&format!("file:{}", uri.trim())).forms())
        }
        (scheme, None) if !scheme.is_empty() => {
            forms.extend(Resolved::of(&format!("{scheme}//{}", resolved.rest)).forms())
        }
        _ => {}
    }
    // It may also drop the parameters of each segment, which follow a semicolon.
    let without_parameters = |form: &String| {
        let segments = form.split('/').map(|segment| segment.split(';').next().unwrap_or_default());
        form.contains(';').then(|| segments.collect::<Vec<_>>().join("/"))
    };
    forms.extend(forms.iter().filter_map(without_parameters).collect::<Vec<_>>());
    // Windows drops the dots and spaces at the end of a name.
    let as_on_windows = |form: &String| {
        let segments = form.split('/').map(|segment| segment.trim_end_matches(['.', ' ']));
        let has_any = form.ends_with(['.', ' ']) || form.contains("./") || form.contains(" /");
        (has_any && form.starts_with("file:")).then(|| segments.collect::<Vec<_>>().join("/"))
    };
    forms.extend(forms.iter().filter_map(as_on_windows).collect::<Vec<_>>());
    let mut all = vec![uri.to_owned()];
    for form in forms {
        let bare = form.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
        // The form with a final slash is how `hr/*` covers the folder `hr` itself.
        all.extend([bare.to_owned(), format!("{bare}/")]);
        all.extend(form.split_once('#').map(|(before, _)| before.to_owned()));
        all.push(form);
    }
    all.sort_unstable();
    all.dedup();
    all
}

impl Authority {
    fn read(text: &str, default_port: Option<u16>) -> Self {
        let (user, host) = text.rsplit_once('@').map_or((None, text), |(user, host)| (Some(user), host));
        let is_port = |port: &str| port.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit());
        let (host, port) = host.rsplit_once(':').filter(|(_, port)| is_port(port)).unwrap_or((host, ""));
        Self {
            user: user.map(str::to_owned),
            host: host.strip_suffix('.').unwrap_or(host).to_owned(),
            port: port.parse().ok().filter(|port| Some(*port) != default_port),
        }
    }

    fn written_port(&self) -> String {
        self.port.map(|port| format!(":{port}")).unwrap_or_default()
    }
}

/// A path that starts with a Windows drive, as `///c:/` however that was written.
fn with_plain_drive(path: &str) -> Option<String> {
    let mut chars = path.trim_start_matches('/').chars();
    let drive = chars.next().filter(char::is_ascii_alphabetic)?;
    let rest =
        chars.as_str().strip_prefix([':', '|']).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
    Some(format!("///{drive}:{rest}"))
}

fn merge_slashes(mut text: String) -> String {
    let mut previous = ' ';
    text.retain(|c| std::mem::replace(&mut previous, c) != '/' || c != '/');
    text
}

/// The usual spelling of a host that is an IP address. Every address of the machine itself is `localhost`.
fn address(host: &str) -> Option<String> {
    let address = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(inner) => inner.parse::<IpAddr>().ok()?.to_canonical(),
        None => lenient_ipv4(host)?.into(),
    };
    Some(match address {
        _ if address.is_loopback() || address.is_unspecified() => LOCALHOST.to_owned(),
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("[{address}]"),
    })
}

/// Reads an address as C's `inet_aton` does: one to four numbers, in decimal, octal or hexadecimal. The last
/// number fills the remaining bytes.
fn lenient_ipv4(host: &str) -> Option<Ipv4Addr> {
    let number = |label: &str| match label.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => u32::from_str_radix(label, if label.starts_with('0') { 8 } else { 10 }).ok(),
    };
    let numbers: Vec<_> = host.splitn(4, '.').map(number).collect::<Option<_>>()?;
    let (last, leading) = numbers.split_last()?;
    let mut bytes = last.to_be_bytes();
    for (byte, number) in bytes.iter_mut().zip(leading) {
        *byte = u8::try_from(*number).ok().filter(|_| *byte == 0)?;
    }
    Some(bytes.into())
}
