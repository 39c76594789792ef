//! The flags that `toolgate-portal` and `toolgate up --portal` share, and the settings that follow from them.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use toolgate_policy::Millis;
use toolgate_policy::auth::ClaimNames;
use toolgate_resources::duration;
use toolgate_resources::render::auth::claim_names;
use toolgate_resources::types::Claims;
use toolgate_service::is_loopback;
use url::Url;

#[derive(Clone, clap::Args)]
#[group(id = "sign_in_flags")]
#[command(next_help_heading = "Portal")]
pub struct Flags {
    /// The OpenID Connect issuer with which people sign in
    #[arg(long, value_name = "URL", requires = "client_id")]
    pub issuer: Option<String>,
    /// The portal's client ID at that issuer. Its redirect URI is the portal's URL with /sign-in/callback
    #[arg(long, value_name = "ID", requires = "issuer")]
    pub(crate) client_id: Option<String>,
    /// A file with that client's secret, unless it is a public client
    #[arg(long, value_name = "FILE", requires = "issuer")]
    client_secret_file: Option<PathBuf>,
    /// The scopes to ask for at sign-in, besides openid
    #[arg(long, value_name = "A,B", value_delimiter = ',', default_value = "email,profile")]
    pub(crate) sign_in_scopes: Vec<String>,
    /// The audience that a program's bearer token must have. Default: the portal's URL
    #[arg(long, value_name = "TEXT", requires = "issuer")]
    audience: Option<String>,
    /// The claim with a person's ID. Default: sub
    #[arg(long, value_name = "NAME")]
    human_claim: Option<String>,
    /// The claim with a person's groups. Default: groups
    #[arg(long, value_name = "NAME")]
    groups_claim: Option<String>,
    /// A person who is a platform admin (repeatable)
    #[arg(long, value_name = "ID")]
    pub admin: Vec<String>,
    /// A group whose members are platform admins (repeatable)
    #[arg(long, value_name = "NAME")]
    pub admin_group: Vec<String>,
    /// Let the members of new teams count on every server, and not only on this issuer's tokens
    #[arg(long)]
    pub(crate) teams_for_any_issuer: bool,
    /// How long after its end a session that the portal made is deleted
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = duration::parse)]
    pub(crate) keep_ended_sessions: Millis,
}

pub struct Settings {
    pub flags: Flags,
    /// The scheme, host and port at which people reach the portal.
    pub origin: String,
    pub audience: String,
    pub client_secret: Option<String>,
    /// How the portal reads claims, for itself and for servers in header mode.
    pub claims: ClaimNames,
    /// The scheme and authority of servers that have no `ingressHost`.
    pub gateway_url: Option<String>,
    /// CAs to trust for the issuer, as PEM.
    pub issuer_ca: Option<Vec<u8>>,
    pub allow_http_issuer: bool,
}

impl Settings {
    pub fn new(flags: Flags, url: &Url) -> anyhow::Result<Self> {
        ensure!(
            url.scheme() == "https" || url.scheme() == "http" && is_loopback(url),
            "the portal's URL must be HTTPS, unless it is on loopback"
        );
        let origin = url.origin().ascii_serialization();
        ensure!(
            url.as_str().trim_end_matches('/') == origin,
            "the portal's URL must have only a scheme, a host and a port"
        );
        ensure!(
            flags.issuer.is_some() || is_loopback(url),
            "with no --issuer anyone can claim any name, so the portal must be on loopback"
        );
        let audience = flags.audience.clone().unwrap_or_else(|| origin.clone());
        ensure!(
            Some(&audience) != flags.client_id.as_ref(),
            "--audience must differ from --client-id, or an ID token would pass for an access token"
        );
        let secret = flags.client_secret_file.as_ref().map(std::fs::read_to_string);
        let secret = secret.transpose().context("--client-secret-file")?;
        let claims = Claims {
            human: flags.human_claim.clone(),
            groups: flags.groups_claim.clone(),
            ..Claims::default()
        };
        Ok(Self {
            origin,
            audience,
            client_secret: secret.map(|secret| secret.trim().to_owned()),
            claims: claim_names(&claims),
            gateway_url: None,
            issuer_ca: None,
            allow_http_issuer: false,
            flags,
        })
    }
}
