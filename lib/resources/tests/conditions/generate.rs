//! Expressions and their arguments, made from a seed. Most are well typed, and many sit at an edge of a function.

use serde_json::{Value, json};

/// The forms of each kind of expression, with ` ¦ ` between them. `§x` stands for an expression of the kind `x`. The
/// first list has the forms that end the recursion. `arguments.x` is a value drawn from `SAMPLES` for the same kind.
const GRAMMAR: [(char, &str, &str); 14] = [
    (
        // As a whole branch of `?:`, `has(a.?b.c)` gives an optional in cel-go, against its own type checker.
        'b',
        "true ¦ false ¦ arguments.b ¦ has(arguments.s) ¦ has(arguments.gone) ¦ has(arguments.m.k) ¦ 'k' in arguments.m",
        "(§b && §b) ¦ (§b || §b) ¦ !(§b) ¦ (§b ? §b : §b) ¦ (§i §< §i) ¦ (§d §< §d) ¦ (§i §< §d) ¦ (§s §< §s) ¦ (§t §< §t) \
         ¦ (§r §< §r) ¦ (§b §< §b) ¦ (§l == §l) ¦ (§w != §w) ¦ (§m == §m) ¦ (§o == §o) ¦ (§a == §a) ¦ (§c == §c) \
         ¦ (arguments.any == §s) ¦ (arguments.any != null) ¦ (arguments.any §< 3u) ¦ (§i in §l) ¦ (§s in §w) ¦ (§s in §m) \
         ¦ §s.contains(§s) ¦ §s.startsWith(§s) ¦ §s.endsWith(§s) ¦ bool(§s) ¦ §l.all(x, x §< §i) ¦ §l.exists(x, 6 / x §< §i) \
         ¦ §w.exists_one(x, x §< §s) ¦ §m.all(k, k §< §s) ¦ §l.isSorted() ¦ §w.isSorted() ¦ sets.contains(§l, §l) \
         ¦ sets.intersects(§w, §w) ¦ sets.equivalent(§l, §l) ¦ §o.hasValue() ¦ (has(arguments.?m.k) == true) ¦ isURL(arguments.u) \
         ¦ isIP(arguments.a) ¦ isCIDR(arguments.c) ¦ ip.isCanonical(arguments.a) ¦ §a.isLoopback() ¦ §a.isUnspecified() \
         ¦ §a.isGlobalUnicast() ¦ §a.isLinkLocalUnicast() ¦ §a.isLinkLocalMulticast() ¦ §c.containsIP(§a) \
         ¦ §c.containsIP(arguments.a) ¦ §c.containsCIDR(§c) ¦ §c.containsCIDR(arguments.c)",
    ),
    (
        'i',
        "0 ¦ 1 ¦ 2 ¦ 3 ¦ (-1) ¦ 0x10 ¦ 9223372036854775807 ¦ (-9223372036854775808) ¦ arguments.i ¦ arguments.i",
        "(§i §+ §i) ¦ (§i % §i) ¦ -(§i) ¦ size(§s) ¦ §l.size() ¦ size(§m) ¦ int(§d) ¦ int(arguments.n) ¦ int(§t) ¦ int(§r) \
         ¦ §l[§i] ¦ §m[§s] ¦ §m.k ¦ §l.sum() ¦ §l.min() ¦ §l.max() ¦ §l.indexOf(§i) ¦ §w.lastIndexOf(§s) ¦ §s.indexOf(§s) \
         ¦ §s.indexOf(§s, §i) ¦ §s.lastIndexOf(§s) ¦ §s.lastIndexOf(§s, §i) ¦ §o.orValue(§i) ¦ §o.value() ¦ §t.§g() \
         ¦ §t.§g(§z) ¦ §r.getHours() ¦ §r.getMinutes() ¦ §r.getSeconds() ¦ §r.getMilliseconds() ¦ §a.family() \
         ¦ §c.prefixLength() ¦ (§b ? §i : §i) ¦ dyn(§i)",
    ),
    (
        'd',
        "0.0 ¦ 1.5 ¦ (-2.0) ¦ 1e6 ¦ 123456.7 ¦ 1e-5 ¦ 1e308 ¦ 9007199254740992.0 ¦ arguments.d ¦ arguments.d",
        "(§d §+ §d) ¦ (arguments.any * §d) ¦ -(§d) ¦ double(§i) ¦ double(arguments.n) ¦ [§d, §d].sum() ¦ [§d, §d].max() \
         ¦ §l.map(x, double(x)).sum()",
    ),
    (
        's',
        r"'' ¦ 'a' ¦ 'k' ¦ ',' ¦ 'ab' ¦ 'é' ¦ 'a,b,,é😀' ¦ 'True' ¦ r'\t' ¦ '\u00e9\x41\101' ¦ arguments.s ¦ arguments.s",
        "(§s + §s) ¦ §s.lowerAscii() ¦ §s.upperAscii() ¦ §s.trim() ¦ §s.charAt(§i) ¦ §s.substring(§i) ¦ §s.substring(§i, §i) \
         ¦ §s.replace(§s, §s) ¦ §s.replace(§s, §s, §i) ¦ §w.join() ¦ §w.join(§s) ¦ §w[§i] ¦ §w.min() ¦ string(§i) ¦ string(§d) \
         ¦ string(double(§d)) ¦ string(§b) ¦ string(§t) ¦ string(§r) ¦ string(§a) ¦ string(§c) ¦ arguments.?s.orValue(§s) \
         ¦ §u.getScheme() ¦ §u.getHost() ¦ §u.getHostname() ¦ §u.getPort() ¦ §u.getEscapedPath()",
    ),
    (
        // cel-go has two faults with a written `[]`, so most empty lists here are made by a filter. It folds `x in []`
        // to false even if `x` fails, and it infers a wrong type for the elements of `arguments.l + []`.
        'l',
        "[1] ¦ [3, 1, 2, 1] ¦ [0].filter(x, false) ¦ arguments.l ¦ arguments.l",
        "[§i, §i] ¦ (§l + §l) ¦ ([1] + []) ¦ §l.filter(x, x §< §i) ¦ §l.map(x, x §+ §i) ¦ §l.map(x, x > 1, §i) ¦ §w.map(x, size(x))",
    ),
    (
        'w',
        "['a', 'b'] ¦ ['', 'é', 'a'] ¦ arguments.w",
        "[§s, §s] ¦ §s.split(§s) ¦ §s.split(§s, §i) ¦ §l.map(x, string(x)) ¦ §u.getQuery()[?'a'].orValue([])",
    ),
    ('m', "{'k': 1} ¦ {'a': 2, 'k': 1} ¦ arguments.m ¦ arguments.m", "{'k': §i, 'a': §i} ¦ (§b ? §m : §m)"),
    (
        'o',
        "arguments.?i ¦ arguments.?gone ¦ arguments.?m.k ¦ arguments.m.?k ¦ arguments[?'l'][0] ¦ optional.none()",
        "optional.of(§i) ¦ §o.or(§o) ¦ §l[?§i] ¦ §m[?§s] ¦ optional.of(§m).a",
    ),
    (
        't',
        "now ¦ timestamp('2024-02-29T23:59:59.999999999Z') ¦ timestamp(arguments.t) ¦ timestamp(arguments.t)",
        "(§t + §r) ¦ (§r + §t) ¦ (§t - §r) ¦ timestamp(§i) ¦ timestamp(§t) ¦ [§t, §t].max() ¦ dyn(§t)",
    ),
    (
        'r',
        "duration('1h') ¦ duration('-1.5s') ¦ duration('1ns') ¦ duration(arguments.r) ¦ duration(arguments.r)",
        "(§r + §r) ¦ (§r - §r) ¦ (§t - §t) ¦ duration(§r) ¦ [§r, §r].sum() ¦ [§r].filter(x, false).sum()",
    ),
    ('a', "ip('10.0.0.1') ¦ ip(arguments.a) ¦ ip(arguments.a)", "§c.ip() ¦ ip(arguments.a)"),
    ('c', "cidr('10.0.0.0/8') ¦ cidr('fe80::1/10') ¦ cidr(arguments.c)", "§c.masked() ¦ cidr(arguments.c)"),
    ('u', "url(arguments.u)", "url(arguments.u)"),
    (
        'p',
        r"a ¦ b ¦ k ¦ S ¦ é ¦ . ¦ ^ ¦ $ ¦ \b ¦ \B ¦ \A ¦ \z ¦ \d ¦ \w ¦ \W ¦ \s ¦ \S ¦ \. ¦ \x41 ¦ \x{e9} ¦ \n ¦ ] ¦ } ¦ [§k] ¦ [^§k§k] ¦ [§k§k§k]",
        r"§p§p ¦ §p§p ¦ §p§p§p ¦ ^§p$ ¦ §p|§p ¦ (§p) ¦ (?:§p)§q ¦ §p§q ¦ §p§q ¦ (?i)§p ¦ (?i:§p)§p ¦ (?i)§p(?-i)§p ¦ (?m)§p ¦ (?s)§p ¦ (?P<n>§p) ¦ §p§!",
    ),
];

/// Kinds that are one word, with spaces between the choices.
const WORDS: [(char, &str); 7] = [
    ('<', "== != < <= > >="),
    ('+', "+ - * /"),
    (
        'g',
        "getFullYear getMonth getDate getDayOfMonth getDayOfWeek getDayOfYear getHours getMinutes getSeconds getMilliseconds",
    ),
    ('z', "'UTC' 'Europe/Paris' 'Asia/Kathmandu' 'America/New_York' '+05:30' '-00:30' '2:00' 'europe/paris'"),
    ('q', "* + ? *? {2} {0,2} {1,} {1,255}"),
    (
        'k',
        r"a a k Z a-z A-Z X-c 0-9 é à-ÿ - ] ^ & && -- ~ \] \d \s \W [:alpha:] [:upper:] [:^lower:] [:space:] [:^xdigit:]",
    ),
    (
        '!',
        r"\< \> \pL \p{Greek} (?x)\x20 (?u) (?R) \u0041 \b{start} { {,2} {01} {1001} ** \Q.\E \101 \1 (?=a) \Z \C",
    ),
];

/// For each argument, its JSON texts with ` ¦ ` between them.
const SAMPLES: [(&str, &str); 8] = [
    ("b", "true ¦ false"),
    ("i", "0 ¦ 1 ¦ 2 ¦ 4 ¦ -1 ¦ -7 ¦ 1900000000 ¦ 253402300800 ¦ 9007199254740993"),
    ("d", "0.5 ¦ -0.0 ¦ 2.0 ¦ 1e2 ¦ 0.0001 ¦ 1e21 ¦ 18446744073709551617 ¦ 5e-324"),
    ("l", "[] ¦ [1] ¦ [2,0,3] ¦ [1,1,2] ¦ [3,2,1] ¦ [1,2.5] ¦ [1,\"a\",null] ¦ [[1]]"),
    ("w", r#"[] ¦ ["a"] ¦ ["b","a","b"] ¦ ["","é"] ¦ ["a",1]"#),
    ("m", r#"{} ¦ {"k":1} ¦ {"k":1} ¦ {"a":2,"k":1} ¦ {"a":0} ¦ {"k":null} ¦ {"K":1}"#),
    ("any", r#"null ¦ true ¦ 3 ¦ 2.5 ¦ "a" ¦ ["a"] ¦ {"k":1}"#),
    ("s", r#""" ¦ "a" ¦ "abab" ¦ "A,b" ¦ " a\t\u00a0\u0085" ¦ "\u200ba\ufeff" ¦ "é😀é" ¦ "ÉK" ¦ "t""#),
];

/// Arguments that are text in some syntax. Each is one choice from each list in turn, and `_` is the empty choice.
const SYNTAXES: [(&str, &[&str]); 8] = [
    ("n", &["_ _ _ - +", "0 7 012 1.5 .5 5. 1e3 1E+400 9223372036854775808 0x1p4 1_0 inf NaN ٣ _"]),
    (
        "t",
        &[
            "2030-03-31 2030-03-31 2024-02-29 1969-12-31 0001-01-01 9999-12-31 2100-03-01 2023-02-29 20300331",
            "T T T T T T T T t",
            "00:59:59 01:00:00 23:59:59 12:30:00 7:00:00 23:59:60 12:00",
            "_ _ .5 .000000001 .1234567891 ,25",
            "Z Z Z +01:00 -08:30 -00:00 +24:00 z +0100",
        ],
    ),
    (
        "r",
        &[
            "_ _ _ - +",
            "0 1h 90m 1.5h .5s 1.s 1µs 999999ns 2562047h 0.1234567891m 1d PT1H",
            "_ _ _ 30s 1h 1ms 5",
        ],
    ),
    (
        "a",
        &[
            "10.0.0.1 127.0.0.1 0.0.0.0 169.254.1.1 224.0.0.9 224.0.1.1 255.255.255.255 8.8.8.8 :: ::1 fe80::1 FF02::1 ff12::1 \
           2001:db8:0:0:1:0:0:1 1:0:2:3:4:5:6:7 1:2:3:4:5:6:7:: ::1.2.3.4 ::ffff:10.0.0.1 fe80::1%eth0 010.0.0.1 10.1 0::00001",
        ],
    ),
    (
        "c",
        &["10.0.0.0 10.1.2.3 0.0.0.0 fe80:: 2001:DB8::1 ::ffff:10.0.0.0", "/0 /8 /8 /16 /32 /64 /08 /+8 _"],
    ),
    (
        "u",
        &[
            "https:// https:// https:// HTTP:// db+x:// // / /// mailto: _",
            r"_ _ _ _ u@ u:p%40@ a@b@ a\@",
            r"a.test a.test A.Test é.test %C3%A9 %ff %41 [::1] [fe80::1%25en0] [1.2.3.4] a:1,b a<b _",
            "_ _ _ :80 : :x",
            "_ / /a/../b /a%2Fb /é /a%2Fb| /(a)* /% //a",
            "_ _ ? ?a=1 ?a=1&a=%20+&b ?a=1;b&a=%zz&=c ?a=%ff ?A=1",
            "_ _ _ # #f #%",
        ],
    ),
    ("q", &["\u{212a} ſ \u{b}", "_ a"]),
    ("p", &["_ a a b k K s S é É - ] 7 Z x z F f \n", "_ _ a b ab A . & < _a", "_ _ _ a \n \t é"]),
];

/// SplitMix64. It is written out so that the counts in the manual do not depend on a library's version.
pub struct Generator(pub u64);

impl Generator {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % limit as u64) as usize
    }

    fn pick(&mut self, choices: &'static str, separator: &str) -> &'static str {
        let choices: Vec<_> = choices.split(separator).map(|choice| choice.trim_matches(' ')).collect();
        choices[self.below(choices.len())]
    }

    /// An expression, and the JSON of its arguments.
    pub fn case(&mut self) -> (String, String) {
        let depth = 1 + self.below(2);
        let source = match self.below(20) {
            // A text with one of the three characters that make a pattern fail would hide the other seven texts.
            0..3 if self.below(5) == 0 => format!("arguments.q.matches(r'{}')", self.expand('p', depth)),
            0..3 => format!("arguments.p.map(x, x.matches(r'{}'))", self.expand('p', depth + 1)),
            3 => self
                .fill("[isURL(arguments.u), isURL(arguments.u) ? [§u.getHost(), §u.getQuery(), §u] : []]", 0),
            choice => self.expand("bbbbiiisssdlwotr".chars().nth(choice - 4).unwrap(), depth),
        };
        let mut members = Vec::new();
        for (name, samples) in SAMPLES {
            let samples = if self.below(25) == 0 { SAMPLES[self.below(SAMPLES.len())].1 } else { samples };
            members.push(format!("\"{name}\":{}", self.pick(samples, "¦")));
        }
        for (name, parts) in SYNTAXES {
            let mut text = || {
                let parts = parts.iter().map(|choices| self.pick(choices, " ")).filter(|part| *part != "_");
                json!(parts.collect::<String>())
            };
            let value = if name == "p" { Value::from_iter((0..8).map(|_| text())) } else { text() };
            members.push(format!("\"{name}\":{value}"));
        }
        (source, format!("{{{}}}", members.join(",")))
    }

    fn expand(&mut self, kind: char, depth: usize) -> String {
        if let Some((_, words)) = WORDS.iter().find(|(known, _)| *known == kind) {
            return self.pick(words, " ").to_owned();
        }
        // Now and then an operand has the wrong type.
        let is_mistyped = kind != 'p' && self.below(40) == 0;
        let mut rule = GRAMMAR.iter().find(|(known, ..)| *known == kind).unwrap();
        if is_mistyped {
            rule = &GRAMMAR[self.below(GRAMMAR.len() - 1)];
        }
        let form = self.pick(if depth == 0 { rule.1 } else { rule.2 }, "¦");
        self.fill(form, depth.saturating_sub(1))
    }

    fn fill(&mut self, form: &str, depth: usize) -> String {
        let mut pieces = form.split('§');
        let mut text = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let mut chars = piece.chars();
            let depth = if self.below(3) == 0 { 0 } else { depth };
            let (operand, rest) = (self.expand(chars.next().unwrap(), depth), chars.as_str());
            let needs_brackets = rest.starts_with(['.', '[']) && operand.starts_with(['-', '!']);
            text += &if needs_brackets { format!("({operand}){rest}") } else { operand + rest };
        }
        text
    }
}
