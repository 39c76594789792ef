//! Signing in and out, in a browser and for `toolgate login`.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::Response;
use http::{HeaderMap, Uri, header};
use maud::html;
use schemars::JsonSchema;
use serde::Deserialize;
use toolgate_policy::Sha256;
use toolgate_resources::problem::plain;

use super::layout::{self, form, hidden, id, narrow_page};
use super::visit::{self, SIGNED_IN, SIGNING_IN, Visit};
use crate::context::Portal;
use crate::failure::{Failure, Fallible};
use crate::oidc::Attempt;
use crate::person::Person;
use crate::web::input::{self, Nothing};
use crate::web::{credentials, reply};

type Fields = HashMap<String, String>;

fn fields(pairs: &[u8]) -> Fields {
    url::form_urlencoded::parse(pairs).into_owned().filter(|(_, value)| !value.is_empty()).collect()
}

fn shown(outcome: Fallible<Response>) -> Response {
    outcome.unwrap_or_else(|failure| layout::failure(None, &failure))
}

/// Where to go after signing in. Browsers read `//host` and `/\host` as another site, and drop tabs and line ends.
fn next(fields: &Fields) -> Fallible<&str> {
    const LONGEST: usize = 2000;
    let next = fields.get("next").map_or("/catalog", String::as_str);
    let is_here = next.starts_with('/')
        && !next.starts_with("//")
        && next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_here && next.len() <= LONGEST {
        Ok(next)
    } else {
        Err(Failure::new(
            400,
            "foreign_redirect",
            "After signing in, the portal leads only to its own pages.",
        ))
    }
}

pub async fn begin(State(portal): State<Arc<Portal>>, uri: Uri) -> Response {
    let fields = fields(uri.query().unwrap_or_default().as_bytes());
    let begin = async {
        let next = next(&fields)?;
        let Some(provider) = &portal.provider else { return Ok(ask_for_a_name(next)) };
        let (url, attempt) = provider.begin(&portal.settings).await?;
        let cookie = SIGNING_IN.set(&portal, &(attempt, next))?;
        Ok(reply::with_cookie(reply::redirect(url.as_str()), &cookie))
    };
    shown(begin.await)
}

pub async fn finish(State(portal): State<Arc<Portal>>, uri: Uri, headers: HeaderMap) -> Response {
    let mut fields = fields(uri.query().unwrap_or_default().as_bytes());
    let failed = |message: String| Failure::new(400, "sign_in_failed", message);
    let finish = async {
        let begun = SIGNING_IN
            .read::<(Attempt, String)>(&portal, &headers)
            .filter(|(attempt, _)| fields.get("state") == Some(&attempt.state));
        let (provider, (attempt, next)) = portal.provider.as_ref().zip(begun).ok_or_else(|| {
            failed("This sign-in was not begun in this browser, has been used already, or took too long. Sign in again.".to_owned())
        })?;
        let code = fields.remove("code").ok_or_else(|| {
            let error = fields.get("error").map_or("no code", String::as_str);
            failed(format!("The identity provider did not sign you in ({}).", plain(error)))
        })?;
        let claims = provider.finish(code, attempt, &portal.settings).await?;
        let person = Person::from_claims(claims, &portal.settings)?;
        let response = reply::with_cookie(reply::redirect(&next), &visit::sign_in(&portal, person)?);
        Ok(reply::with_cookie(response, &SIGNING_IN.clear(&portal)))
    };
    shown(finish.await)
}

fn ask_for_a_name(next: &str) -> Response {
    let content = html! {
        h1 { "Who are you?" }
        p.muted { "This portal runs on your own machine with no identity provider, so it takes your word." }
        form.stack method="post" action="/sign-in" {
            (hidden("next", next))
            label { "Your ID" input name="name" required maxlength="256" placeholder="user-1@example.test"; }
            label { "Your team, if you have one" input name="team" maxlength="256"; }
            div { button { "Sign in" } }
        }
    };
    narrow_page(None, "", "Sign in", content)
}

pub async fn by_name(State(portal): State<Arc<Portal>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let sign_in = async {
        if portal.provider.is_some() {
            return Err(Failure::forbidden("Here people sign in with the identity provider."));
        }
        visit::check_origin(&portal, &head.headers)?;
        let fields = fields(&input::body(body).await?);
        let field = |name| fields.get(name).map(|text| text.trim());
        let person = Person::named(field("name").unwrap_or_default(), field("team"), &portal.settings)?;
        Ok(reply::with_cookie(reply::redirect(next(&fields)?), &visit::sign_in(&portal, person)?))
    };
    shown(sign_in.await)
}

pub async fn sign_out(visit: Visit, _: Nothing) -> Fallible<Response> {
    let content = html! {
        h1 { "You are signed out" }
        p { "The agents that you have approved go on working until their sessions end." }
        p { a href="/sign-in" { "Sign in again" } }
    };
    let response = narrow_page(None, "", "Signed out", content);
    Ok(reply::with_cookie(response, &SIGNED_IN.clear(&visit.actor.portal)))
}

/// What `toolgate login` sends along.
#[derive(Deserialize, JsonSchema)]
pub struct Command {
    /// The port on loopback where the command waits.
    port: u16,
    challenge: String,
}

pub async fn ask_for_a_command(visit: Visit, command: Command) -> Fallible<Response> {
    let content = html! {
        h1 { "Sign in the toolgate command?" }
        p { "For 12 hours, programs on this computer will be able to act as " strong { (id(&visit.actor.person.id)) } " in the portal. That includes approving agents." }
        p { "Go on only if you have just run " code { "toolgate login" } " yourself." }
        (form(&visit, "/login", html! {
            (hidden("port", &command.port.to_string())) (hidden("challenge", &command.challenge))
            div.actions { button { "Allow" } a href="/catalog" { "Cancel" } }
        }))
    };
    // Browsers apply the limit on where a form may post to the redirect that answers it, too.
    let policy = format!("{} http://127.0.0.1:{}", reply::CONTENT_POLICY, command.port);
    let response = narrow_page(Some(&visit), "", "Sign in the command", content);
    Ok(reply::with_header(response, header::CONTENT_SECURITY_POLICY, &policy))
}

pub async fn allow_a_command(visit: Visit, command: Command) -> Fallible<Response> {
    let challenge: Sha256 = command.challenge.parse().map_err(Failure::invalid)?;
    let code = credentials::login_code(&visit.actor, challenge)?;
    Ok(reply::redirect(&layout::link(&format!("http://127.0.0.1:{}/", command.port), &[("code", &code)])))
}
