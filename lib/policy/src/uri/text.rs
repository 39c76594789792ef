//! Undoes the spellings that a server may undo in a URI or a path: encodings, case and Unicode form.

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

/// Layers of percent-encoding that are undone. A text with more is taken to hide dot segments.
const MAX_ENCODINGS: usize = 3;
/// Escapes that no standard has, and that some servers read all the same: UTF-16, and overlong UTF-8.
const ODD_ESCAPES: [(&str, &str); 8] = [
    ("%u002e", "."),
    ("%u002f", "/"),
    ("%u005c", "/"),
    ("%c0%ae", "."),
    ("%c0%af", "/"),
    ("%c1%9c", "/"),
    ("%e0%80%ae", "."),
    ("%e0%80%af", "/"),
];

/// The text decoded, trimmed, without tabs or line breaks, with `/` for `\`, and with ASCII in lower case. It also
/// says whether every layer of encoding was undone.
pub(crate) fn decode(text: &str) -> (String, bool) {
    let mut decoded = text.to_owned();
    let mut settled = false;
    for _ in 0..=MAX_ENCODINGS {
        decoded.retain(|c| !matches!(c, '\t' | '\n' | '\r'));
        decoded.make_ascii_lowercase();
        settled = !decoded.contains('%');
        if settled {
            break;
        }
        for (escape, meaning) in ODD_ESCAPES {
            if decoded.contains(escape) {
                decoded = decoded.replace(escape, meaning);
            }
        }
        let next = percent_decode_str(&decoded).decode_utf8_lossy();
        settled = next == decoded;
        if settled {
            break;
        }
        decoded = next.into_owned();
    }
    (decoded.trim_matches(|c| c <= ' ').replace('\\', "/"), settled)
}

/// One spelling for all the texts that differ from a decoded one only in case, in Unicode form, or by invisible
/// characters. File systems and databases differ in which of those they tell apart.
pub(super) fn fold(decoded: String) -> String {
    if decoded.is_ascii() {
        return decoded;
    }
    let is_invisible = |c: &char| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}');
    // Going through upper case joins the letters that share one, such as `ß` and `ss`, or `ς` and `σ`.
    let lower = decoded.chars().filter(|c| !is_invisible(c)).nfkd().flat_map(char::to_lowercase);
    let folded = lower.flat_map(char::to_uppercase).flat_map(char::to_lowercase).nfkd();
    folded.map(|c| if c == '\\' { '/' } else { c }).collect()
}
