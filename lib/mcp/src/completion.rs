//! A request to complete a variable of a URI template, and the URI that each suggested value stands for.

use toolgate_policy::json::{self, Reader};

use crate::members::MAX_NAME;
use crate::tasks::member;

/// The most variables whose values are taken from the request. Any others stay open.
const MAX_KNOWN: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub struct Completion {
    template: String,
    /// The variable that is being completed. It is empty if the request does not say clearly.
    variable: String,
    /// The variables to which the client has already given values.
    known: Vec<(String, String)>,
}

impl Completion {
    /// `argument` and `context` are those members of `params`, as JSON.
    pub(crate) fn read(template: &str, argument: Option<&str>, context: Option<&str>) -> Self {
        let is_clear = |json: &&str| Reader::new(json).skip_unambiguous().is_ok();
        let name = argument.filter(is_clear).and_then(|argument| member(argument, "name"));
        let arguments = context.filter(is_clear).and_then(|context| member(context, "arguments"));
        let mut known = Vec::new();
        _ = Reader::new(arguments.unwrap_or("{}")).object(|reader, name| {
            let value = short_text(reader.skip()?);
            if let Some(value) = value.filter(|_| known.len() < MAX_KNOWN && template.contains(&*name)) {
                known.push((name.into_owned(), value));
            }
            Ok::<(), json::Error>(())
        });
        Self { template: template.to_owned(), variable: name.and_then(short_text).unwrap_or_default(), known }
    }

    /// The template with the value filled in, which is a URI unless other variables are still open.
    ///
    /// `None` if the template has no such variable, or if the result is longer than a URI may be.
    pub fn with(&self, value: &str) -> Option<String> {
        let mut filled = String::new();
        let mut is_used = false;
        let mut rest = self.template.as_str();
        while let Some((literal, after)) = rest.split_once('{') {
            let expression;
            (expression, rest) = after.split_once('}')?;
            filled.push_str(literal);
            is_used |= self.expand(expression, value, &mut filled)?;
        }
        is_used.then(|| filled + rest)
    }

    /// Expands one expression of RFC 6570, and says whether it has the variable. Values are not percent-encoded,
    /// because servers that suggest a path such as `a/b` take it in that form.
    fn expand(&self, expression: &str, value: &str, filled: &mut String) -> Option<bool> {
        let variables = expression.trim_start_matches(['+', '#', '.', '/', ';', '?', '&']);
        let (mut before, between, is_named) = match expression.chars().next()? {
            '#' => ("#", ",", false),
            '.' => (".", ".", false),
            '/' => ("/", "/", false),
            ';' => (";", ";", true),
            '?' => ("?", "&", true),
            '&' => ("&", "&", true),
            _ => ("", ",", false),
        };
        let mut is_used = false;
        for variable in variables.split(',') {
            let name = variable.split([':', '*']).next()?;
            let is_completed = !name.is_empty() && name == self.variable;
            let known = self.known.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str());
            let given = if is_completed { Some(value) } else { known };
            // A parameter that has no value is left out of a URI.
            if is_named && given.is_none() {
                continue;
            }
            filled.push_str(std::mem::replace(&mut before, between));
            if is_named {
                filled.extend([name, "="]);
            }
            match given {
                // Braces in a value would be taken for a variable.
                Some(given) => filled.push_str(&given.replace('{', "%7B").replace('}', "%7D")),
                None => filled.extend(["{", name, "}"]),
            }
            if filled.len() > MAX_NAME {
                return None;
            }
            is_used |= is_completed;
        }
        Some(is_used)
    }
}

fn short_text(json: &str) -> Option<String> {
    Reader::new(json).string().ok().filter(|text| text.len() <= MAX_NAME).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_takes_the_place_of_its_variable() {
        for (template, expected) in [
            ("file:///{x}", Some("file:///a/%7Bb")),
            ("file://{/owner,x*}", Some("file:///acme/a/%7Bb")),
            ("repo://{owner}/{+x}/{file}", Some("repo://acme/a/%7Bb/{file}")),
            ("db://rows{?limit,x,owner}", Some("db://rows?x=a/%7Bb&owner=acme")),
            ("db://{other}", None),
            ("db://{x", None),
        ] {
            let context = r#"{"arguments":{"owner":"acme","x":"earlier"}}"#;
            let completion = Completion::read(template, Some(r#"{"name":"x"}"#), Some(context));
            assert_eq!(completion.with("a/{b").as_deref(), expected, "{template}");
        }
    }
}
