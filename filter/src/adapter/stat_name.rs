//! Chooses the name under which a server's decisions are counted.

use crate::host::SharedData;

/// Where Envoy has no `stats_tags`, it writes `_` to Prometheus for each punctuation mark of a name, and Prometheus drops
/// a second series with the same name. So the first server to be counted keeps its plain name, and any other that would
/// be written alike gets a letter for each of its marks. The workers agree on the first through their shared data.
pub fn of(server: &str, host: &impl SharedData) -> String {
    let is_a_mark = |c: char| !c.is_ascii_alphanumeric();
    let key = format!("toolgate.stats.{}", server.replace(is_a_mark, "_"));
    host.replace_shared(&key, server.as_bytes(), None);
    if host.shared(&key).0 == server.as_bytes() {
        return server.to_owned();
    }
    let letter = |mark| match mark {
        "/" => 'S',
        "-" => 'H',
        "." => 'D',
        _ => 'X',
    };
    format!("{server}.{}", String::from_iter(server.matches(is_a_mark).map(letter)))
}
