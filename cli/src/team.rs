//! `toolgate team init`: the manifests that give a team a namespace of its own.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anyhow::anyhow;
use serde_json::{Value, json};
use toolgate_resources::types::Kind;
use toolgate_resources::yaml::{self, Document};

use crate::flags::label;
use crate::output::Output;

const EXAMPLES: &str = "Examples:
  toolgate team init finance | kubectl apply -f -
  toolgate team init finance -n payments --admin-group finance-leads --gateway-namespace envoy-gateway-system";

const RBAC: &str = "rbac.authorization.k8s.io";
const ROLE: &str = "toolgate-team-admin";

/// Set up a team
#[derive(clap::Subcommand)]
pub enum Command {
    /// Print manifests for a team's namespace: RBAC, a quota and default-deny network policy
    #[command(after_help = EXAMPLES)]
    Init(Init),
}

#[derive(clap::Args)]
pub struct Init {
    /// The team's name
    #[arg(value_parser = label)]
    name: String,
    /// The namespace. Default: mcp-NAME
    #[arg(short, long, value_parser = label)]
    namespace: Option<String>,
    /// The Kubernetes group that may write the team's policy. Default: NAME-admins
    #[arg(long, value_name = "GROUP", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    admin_group: Option<String>,
    /// The namespace of the gateway's pods, which alone may reach the team's servers
    #[arg(long, value_name = "NAMESPACE", default_value = "gateways", value_parser = label)]
    gateway_namespace: String,
    /// Also print an MCPTeam, with this person as an owner (repeatable)
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    owner: Vec<String>,
    /// Also print an MCPTeam, with this person as a member (repeatable)
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    member: Vec<String>,
    /// Count the MCPTeam's members only on this issuer's tokens
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    #[command(flatten)]
    output: Output,
}

impl Command {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let Self::Init(init) = self;
        let namespace = init.namespace.clone().unwrap_or_else(|| format!("mcp-{}", init.name));
        anyhow::ensure!(
            label(&namespace).is_ok(),
            "`{namespace}` is too long for a namespace; choose one with --namespace"
        );
        let mut documents = init.documents(&namespace);
        documents.extend(init.team(&namespace)?);
        init.output.show_manifests(&documents)?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Init {
    /// An `MCPTeam` whose owners administer the namespace's servers, if the flags name anyone.
    fn team(&self, namespace: &str) -> anyhow::Result<Option<Document>> {
        let people =
            self.owner.iter().map(|id| (id, "owner")).chain(self.member.iter().map(|id| (id, "member")));
        let members: Vec<_> = people.map(|(id, role)| json!({"humanID": id, "role": role})).collect();
        if members.is_empty() {
            anyhow::ensure!(self.issuer.is_none(), "--issuer needs --owner or --member");
            return Ok(None);
        }
        let spec = json!({"members": members, "issuer": self.issuer, "namespaces": [namespace]});
        let mut object = yaml::object(Kind::Team, "", &self.name, spec);
        let annotation = ["metadata", "annotations", "toolgate/portal"];
        yaml::set(&mut object, &annotation, "editable");
        let comments =
            vec!["Remove the annotation if git, and not the portal, is to manage the members.".to_owned()];
        let object = yaml::checked(object).map_err(|cause| anyhow!(cause))?;
        Ok(Some(Document { comments, object }))
    }

    fn documents(&self, namespace: &str) -> Vec<Document> {
        let document = |version: &str, kind: &str, name: &str, body: Value| {
            let head = json!({"apiVersion": version, "kind": kind, "metadata": {"name": name, "namespace": namespace}});
            let members = [head, body].into_iter().filter_map(|part| part.as_object().cloned()).flatten();
            Document::from(Value::Object(members.collect()))
        };
        let network = |name, spec: Value| {
            document("networking.k8s.io/v1", "NetworkPolicy", name, json!({"spec": spec}))
        };
        let named = |name: &str| json!({"matchLabels": {"kubernetes.io/metadata.name": name}});
        let rbac = format!("{RBAC}/v1");
        let group = self.admin_group.clone().unwrap_or_else(|| format!("{}-admins", self.name));
        let labels = json!({"toolgate/team": self.name, "pod-security.kubernetes.io/enforce": "baseline"});
        let binding = json!({
            "roleRef": {"apiGroup": RBAC, "kind": "Role", "name": ROLE},
            "subjects": [{"apiGroup": RBAC, "kind": "Group", "name": group}],
        });
        let defaults = json!({"type": "Container", "defaultRequest": {"cpu": "100m", "memory": "128Mi"}, "default": {"memory": "512Mi"}});
        let dns = json!({
            "to": [{"namespaceSelector": named("kube-system")}],
            "ports": [{"protocol": "UDP", "port": 53}, {"protocol": "TCP", "port": 53}],
        });
        let gateway = json!({"from": [{"namespaceSelector": named(&self.gateway_namespace)}]});
        vec![
            json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace, "labels": labels}}).into(),
            document(&rbac, "Role", ROLE, json!({"rules": rules()})),
            document(&rbac, "RoleBinding", ROLE, binding),
            document("v1", "ResourceQuota", "team", json!({"spec": {"hard": quota()}})),
            Document {
                comments: vec!["Under the quota, a pod that names no resources would be refused.".to_owned()],
                ..document("v1", "LimitRange", "team", json!({"spec": {"limits": [defaults]}}))
            },
            Document {
                comments: vec!["Add a policy for whatever the servers, or their sidecars, must reach.".to_owned()],
                ..network("default-deny", json!({"podSelector": {}, "policyTypes": ["Ingress", "Egress"]}))
            },
            network("allow-dns", json!({"podSelector": {}, "policyTypes": ["Egress"], "egress": [dns]})),
            network("allow-gateway", json!({"podSelector": {}, "policyTypes": ["Ingress"], "ingress": [gateway]})),
        ]
    }
}

fn namespaced_kinds() -> impl Iterator<Item = Kind> {
    Kind::ALL.into_iter().filter(|kind| kind.is_namespaced())
}

fn rules() -> Vec<Value> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for kind in namespaced_kinds() {
        groups.entry(kind.group()).or_default().push(kind.plural());
    }
    let verbs = ["get", "list", "watch", "create", "update", "patch", "delete"];
    let rule = |(group, resources)| json!({"apiGroups": [group], "resources": resources, "verbs": verbs});
    groups.into_iter().map(rule).collect()
}

/// Every team's objects are held by the proxies that all teams share, so they are counted too.
fn quota() -> BTreeMap<String, &'static str> {
    let most = |kind| match kind {
        Kind::Session => "10000",
        Kind::Grant => "1000",
        Kind::Server | Kind::Role | Kind::ClusterBinding | Kind::Binding | Kind::Policy | Kind::Team => "100",
    };
    let compute =
        [("pods", "50"), ("requests.cpu", "8"), ("requests.memory", "16Gi"), ("limits.memory", "32Gi")];
    // Either would open a way to the servers that does not pass the gateway.
    let bypasses = [("services.loadbalancers", "0"), ("services.nodeports", "0")];
    let counts =
        namespaced_kinds().map(|kind| (format!("count/{}.{}", kind.plural(), kind.group()), most(kind)));
    compute.into_iter().chain(bypasses).map(|(name, most)| (name.to_owned(), most)).chain(counts).collect()
}
