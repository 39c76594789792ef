//! `toolgate login`: gets a credential for the portal, and keeps it for the adapter.

use std::process::{ExitCode, Stdio};
use std::time::Duration;

use anyhow::Context;
use http::{StatusCode, Uri};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use toolgate_policy::Sha256;
use toolgate_resources::problem::plain;
use toolgate_service::random;
use url::Url;

use crate::portal_client::{self, Credential, Logins, Portal, bearer};
use crate::up::secret::Secret;
use crate::{adapter, flags, output};

const EXAMPLES: &str = "Examples:
  toolgate login --portal https://portal.example.com
  toolgate login --portal https://portal.example.com --api-key env:PORTAL_KEY
  toolgate login --portal http://127.0.0.1:8090 --human user-1@example.test --team finance

The credential is kept in ~/.config/toolgate/logins.json, which only you can read.";

const PATIENCE: Duration = Duration::from_secs(300);

/// Sign in to the portal, for `toolgate adapter`
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Login {
    /// The portal. Default: that of the last login
    #[arg(long, value_name = "URL", value_parser = flags::http_url)]
    portal: Option<Url>,
    /// Use no browser, but this API key or access token, as env:VARIABLE or file:PATH
    #[arg(long, value_name = "SOURCE", conflicts_with = "human")]
    api_key: Option<String>,
    /// Use no browser, but this name. Only a portal with no issuer takes it
    #[arg(long, value_name = "ID")]
    human: Option<String>,
    /// With --human, your team
    #[arg(long, value_name = "ID", requires = "human")]
    team: Option<String>,
    /// Only print the link, and do not open a browser
    #[arg(long)]
    no_browser: bool,
}

impl Login {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let portal = Portal::new(self.portal)?;
        let credential = match (self.api_key, self.human) {
            (Some(source), _) => bearer(Secret::read(&source).context("--api-key")?.expose()),
            (_, Some(human)) => {
                let mut headers = Credential::from([("x-mcp-human-id".to_owned(), human)]);
                headers.extend(self.team.map(|team| ("x-mcp-team-id".to_owned(), team)));
                headers
            }
            (None, None) => in_a_browser(&portal, !self.no_browser).await?,
        };
        let me: Value = portal.call("/me", &credential, None).await?;
        let path = Logins::path()?;
        // A file that cannot be read holds nothing that another login would not bring back.
        let mut logins: Logins = portal_client::load(&path).unwrap_or_default();
        logins.portals.insert(portal.origin.clone(), credential);
        portal_client::save(&path, &Logins { latest: Some(portal.origin.clone()), ..logins })?;
        adapter::session::forget_sessions(&portal)?;
        let name = me.get("humanID").and_then(Value::as_str).unwrap_or_default();
        output::print(&format!("signed in to {} as {}\n", portal.origin, plain(name)))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// The browser brings a code back to a port on loopback. The code is of no use without a secret that stays here.
async fn in_a_browser(portal: &Portal, opens: bool) -> anyhow::Result<Credential> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let verifier = random::secret("")?;
    let port = listener.local_addr()?.port();
    let link = format!("{}/login?port={port}&challenge={}", portal.origin, Sha256::of(&verifier).hex());
    output::remark(&format!("to sign in, open {link}"));
    if opens {
        let opener = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
        _ = tokio::process::Command::new(opener)
            .arg(&link)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn();
    }
    let (codes, mut received) = mpsc::channel(8);
    let receive = move |uri: Uri| {
        let code = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
            .find(|(name, _)| name == "code");
        std::future::ready(match code.map(|(_, code)| codes.try_send(code.into_owned())) {
            Some(Ok(())) => (StatusCode::OK, "You can close this page, and go back to the terminal.\n"),
            _ => (StatusCode::BAD_REQUEST, "This is not the answer that toolgate login waits for.\n"),
        })
    };
    tokio::spawn(toolgate_service::serve::serve_routes(
        listener,
        axum::Router::new().route("/", axum::routing::get(receive)),
        64,
    ));
    let redeem = async {
        while let Some(code) = received.recv().await {
            let body = json!({"code": code, "verifier": verifier});
            match portal.call::<Value>("/login", &Credential::new(), Some(&body)).await {
                Ok(login) => return login.get("token").and_then(Value::as_str).map(bearer),
                // Any web page can send something to this port, so the wait goes on.
                Err(error) => output::remark(&format!("{error:#}")),
            }
        }
        None
    };
    let credential = tokio::time::timeout(PATIENCE, redeem).await;
    credential.ok().flatten().context("nobody signed in within five minutes")
}
