//! `toolgate discover`: an MCPServer manifest from a live server's lists.

mod ask;
mod cause;
mod definitions;
mod diff;
mod sse;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow};
use ask::{Offer, ask};
use diff::Diff;
use rmcp::model::{Prompt, Tool};
use serde_json::{Value, json};
use toolgate_policy::{ServerId, SideEffect};
use toolgate_resources::manifest::Manifests;
use toolgate_resources::problem::plain;
use toolgate_resources::types::Kind;
use toolgate_resources::yaml::{self, Document};
use toolgate_service::fetch;
use url::Url;

use crate::flags;
use crate::output::{self, Output};
use crate::source::{catalog_of, refuse_errors};

const EXAMPLES: &str = "Examples:
  toolgate discover http://127.0.0.1:8000/mcp --observe > server.yaml
  toolgate discover https://notes.example.test/mcp -n team-a --name notes -H \"Authorization: Bearer $TOKEN\"
  toolgate discover http://127.0.0.1:8000/mcp --diff -f server.yaml";

const MAX_DESCRIPTION: usize = 200;
const REVIEW_LABEL: &str = "toolgate/review";

/// Write an MCPServer manifest from a live server's tools, prompts and resources
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Discover {
    /// The server's endpoint, for Streamable HTTP or HTTP+SSE
    #[arg(value_parser = http_url)]
    url: Url,
    /// The MCPServer's name. Default: from the name that the server gives
    #[arg(long, value_parser = flags::name)]
    name: Option<String>,
    /// The MCPServer's namespace
    #[arg(short, long, default_value = "default", value_parser = flags::label)]
    namespace: String,
    /// The team that owns the server
    #[arg(long, value_name = "ID")]
    team: Option<String>,
    /// Start in observe mode, which audits and refuses nothing
    #[arg(long)]
    observe: bool,
    /// Write each tool's digest, so that lists leave out a tool whose definition changes
    #[arg(long)]
    pin: bool,
    /// Write no manifest, but show how the tools differ from those in --policy. The exit code is 1 if they do
    #[arg(long, requires = "policy", conflicts_with_all = ["pin", "observe", "team"])]
    diff: bool,
    /// With --diff, a manifest file or a folder of them (repeatable)
    #[arg(short = 'f', long, value_name = "PATH", requires = "diff")]
    policy: Vec<PathBuf>,
    /// Also write each tool's whole definition to this JSON file, to review what the digests cover
    #[arg(long, value_name = "FILE")]
    definitions: Option<PathBuf>,
    /// A header to send (repeatable)
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// How long to wait for all the lists, in seconds or as a duration such as 2m
    #[arg(long, value_name = "TIME", default_value_t = 60, value_parser = seconds)]
    timeout: u32,
    #[command(flatten)]
    output: Output,
}

fn seconds(text: &str) -> Result<u32, &'static str> {
    text.parse().or_else(|_| {
        toolgate_resources::duration::parse(text).map(|millis| (millis / 1000).try_into().unwrap_or(u32::MAX))
    })
}

fn http_url(text: &str) -> Result<Url, &'static str> {
    fetch::http_url(text).ok_or("expected an http or https URL, such as http://127.0.0.1:8000/mcp")
}

impl Discover {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let headers = flags::headers(&self.header)?;
        let asked =
            tokio::time::timeout(Duration::from_secs(self.timeout.into()), ask(&self.url, headers)).await;
        let late = |_| Err(anyhow!("there was no answer within {} s; --timeout allows longer", self.timeout));
        let offer = asked.unwrap_or_else(late).map_err(|error| {
            let url = fetch::without_secrets(&self.url);
            anyhow!("cannot list what {url} offers: {}", plain(&error.to_string()))
        })?;
        if let Some(file) = &self.definitions {
            toolgate_service::disk::write_output(file, definitions::for_review(&offer.definitions).as_ref())?;
        }
        if self.diff {
            return self.compare(&offer);
        }
        self.output.show_manifests(&[self.manifest(&offer)?])?;
        Ok(ExitCode::SUCCESS)
    }

    fn compare(&self, offer: &Offer) -> anyhow::Result<ExitCode> {
        let manifests = Manifests::load(&self.policy, &self.namespace);
        refuse_errors("the policy does not parse", &manifests.diagnostics)?;
        let catalog = catalog_of(&manifests);
        let is_named = |id: &&ServerId| self.name.as_ref().is_none_or(|name| name == id.name());
        let mut servers: Vec<_> = catalog.server_ids().filter(is_named).collect();
        if servers.len() > 1 {
            servers.retain(|id| self.name.is_some() && id.namespace() == self.namespace);
        }
        let spec = servers.first().and_then(|id| catalog.server_spec(id));
        let spec = spec.context("name one of the policy's servers with --name and --namespace")?;
        let diff = Diff::of(spec, &self.tools(offer, &mut Vec::new())?);
        self.output.show(&diff, Diff::text)?;
        Ok(output::exit_code(diff.changes.is_empty()))
    }

    /// The entries of `spec.tools`.
    fn tools(&self, offer: &Offer, comments: &mut Vec<String>) -> anyhow::Result<Vec<Value>> {
        // Of two tools with one name, either may be the one that runs, so the graver counts.
        let mut graded: Vec<_> = offer.tools.iter().map(|tool| (side_effect(tool), tool)).collect();
        graded.sort_by_key(|(grade, _)| *grade);
        let by_name: BTreeMap<_, _> =
            graded.into_iter().map(|(grade, tool)| (&tool.name, (grade, tool))).collect();
        let mut tools = Vec::new();
        for (name, ((effect, doubt), tool)) in by_name {
            if let Some(doubt) = doubt {
                comments.push(format!("REVIEW: `{name}` is taken to be destructive: {doubt}"));
            }
            let labels = doubt.map(|doubt| json!({REVIEW_LABEL: doubt}));
            let digest =
                offer.definitions.get(&**name).and_then(|one| one.digest).filter(|_| self.pin || self.diff);
            anyhow::ensure!(
                digest.is_some() || !self.pin,
                "`{name}` cannot be pinned: it has two definitions, or one that repeats a key, or one of over 1 MiB or 100,000 values"
            );
            tools.push(json!({"name": name, "digest": digest, "sideEffect": effect, "description": summary(tool.description.as_deref()), "arguments": arguments(tool), "labels": labels}));
        }
        Ok(tools)
    }

    fn manifest(&self, offer: &Offer) -> anyhow::Result<Document> {
        let mut comments =
            vec!["Side effects are the server's own claims. Check them before you enforce.".to_owned()];
        let tools = self.tools(offer, &mut comments)?;
        let mut prompts = BTreeMap::new();
        for Prompt { name, description, .. } in &offer.prompts {
            prompts.insert(name, json!({"name": name, "description": summary(description.as_deref())}));
        }
        let mut resources = BTreeMap::new();
        for one in &offer.resources {
            if one.uri.ends_with('*') {
                comments.push(format!("REVIEW: `{}` is left out: its * would be a wildcard", one.uri));
            } else {
                resources.insert(&one.uri, json!({"name": one.name, "uri": one.uri}));
            }
        }
        let spec = json!({
            "teamID": self.team,
            "policy": self.observe.then(|| json!({"mode": "observe"})),
            "tools": tools,
            "prompts": Value::from_iter(prompts.into_values()),
            "mcpResources": Value::from_iter(resources.into_values()),
        });
        let name = self.name.clone().or_else(|| flags::label(&flags::slug(&offer.name, 63)).ok());
        let name =
            name.context("the server gives no name that Kubernetes could take; choose one with --name")?;
        Ok(Document { comments, object: yaml::object(Kind::Server, &self.namespace, &name, spec) })
    }
}

/// With the cause for doubt, where the annotations do not say. MCP's own defaults are those of a destructive tool.
fn side_effect(tool: &Tool) -> (SideEffect, Option<&'static str>) {
    let hints = tool.annotations.as_ref();
    match hints.map_or((None, None), |hints| (hints.read_only_hint, hints.destructive_hint)) {
        (Some(true), Some(true)) => (SideEffect::Destructive, Some("its annotations contradict each other")),
        (Some(true), _) => (SideEffect::Read, None),
        (_, Some(false)) => (SideEffect::Write, None),
        (_, Some(true)) => (SideEffect::Destructive, None),
        (Some(false), None) => (SideEffect::Destructive, Some("it has no destructiveHint")),
        (None, None) => (SideEffect::Destructive, Some("it has no annotations")),
    }
}

/// The names of all the tool's arguments, if its schema lists them and says nothing of any others.
fn arguments(tool: &Tool) -> Option<Vec<&String>> {
    const MORE: [&str; 8] = [
        "$ref",
        "allOf",
        "anyOf",
        "oneOf",
        "if",
        "dependentSchemas",
        "patternProperties",
        "unevaluatedProperties",
    ];
    let schema = &tool.input_schema;
    let is_whole = schema.get("additionalProperties").is_none_or(|more| *more == false)
        && !MORE.iter().any(|keyword| schema.contains_key(*keyword));
    Some(schema.get("properties")?.as_object().filter(|_| is_whole)?.keys().collect())
}

fn summary(description: Option<&str>) -> Option<String> {
    Some(description?.trim().lines().next()?.chars().take(MAX_DESCRIPTION).collect())
}
