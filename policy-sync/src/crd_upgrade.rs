//! Brings a cluster's CustomResourceDefinitions up to date, which Helm does not do after the first install.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, bail};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use toolgate_resources::crds;
use toolgate_resources::types::Kind;

const FIELD_MANAGER: &str = "toolgate-crds";
/// How long the work on one CRD may take.
const LIMIT: Duration = Duration::from_secs(30);
const RETRY_EVERY: Duration = Duration::from_millis(100);

/// Creates the missing CRDs and upgrades toolgate's own. It logs one line for each.
pub async fn apply(client: Client) -> anyhow::Result<()> {
    let api = Api::all(client);
    for kind in Kind::ALL {
        let name = format!("{}.{}", kind.plural(), kind.group());
        let outcome = timeout(LIMIT, apply_one(&api, &name, crds::definition(kind)))
            .await
            .with_context(|| format!("the API server did not establish it within {} s", LIMIT.as_secs()))
            .flatten()
            .with_context(|| format!("cannot apply the CRD {name}"))?;
        eprintln!("{name}: {outcome}");
    }
    Ok(())
}

async fn apply_one(api: &Api<CustomResourceDefinition>, name: &str, ours: Value) -> anyhow::Result<String> {
    // Helm or kubectl owns the fields after an install, so the write has to take them over.
    let parameters = PatchParams::apply(FIELD_MANAGER).force();
    let outcome = loop {
        let installed = api.get_opt(name).await?;
        let mut patch = ours.clone();
        if let Some(installed) = &installed {
            if let Some(reason) = reason_to_keep(&json!(installed), &ours)? {
                return Ok(format!("left alone, because {reason}"));
            }
            // The write fails if someone has changed the CRD since it was checked.
            if let Some(metadata) = patch.get_mut("metadata").and_then(Value::as_object_mut) {
                metadata.insert("resourceVersion".to_owned(), json!(installed.resource_version()));
            }
        }
        match (api.patch(name, &parameters, &Patch::Apply(&patch)).await, installed) {
            (Err(kube::Error::Api(status)), _) if status.code == 409 => sleep(RETRY_EVERY).await,
            (Err(error), _) => return Err(error.into()),
            (Ok(_), None) => break "created",
            (Ok(applied), Some(installed)) if applied.spec == installed.spec => break "unchanged",
            (Ok(_), Some(_)) => break "upgraded",
        }
    };
    while !is_established(&api.get(name).await?) {
        sleep(RETRY_EVERY).await;
    }
    Ok(outcome.to_owned())
}

fn is_established(definition: &CustomResourceDefinition) -> bool {
    let mut conditions = definition.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Established" && condition.status == "True")
}

/// Why the installed CRD must not be replaced, if it must not.
fn reason_to_keep(installed: &Value, ours: &Value) -> anyhow::Result<Option<String>> {
    if !is_toolgates(installed) {
        return Ok(Some("another project installed it. The fields that toolgate adds may be missing".into()));
    }
    // The API server drops the fields that a schema lacks, and a grant without its condition permits more.
    let installed = fields(installed);
    let ours = fields(ours);
    match (installed.difference(&ours).next(), ours.difference(&installed).next()) {
        (None, _) => Ok(None),
        (Some(lost), None) => Ok(Some(format!("it is newer than this program: it has {lost}"))),
        (Some(lost), Some(needed)) => bail!(
            "the installed one lacks {needed}, but replacing it would drop {lost}. To replace it anyway, run \
             `policy-sync crds | kubectl apply --server-side --force-conflicts -f -`"
        ),
    }
}

/// Every release of toolgate puts its CRDs in the category `toolgate`, and gives them the column `Reason`.
/// The category can remain when another project's CRD is applied over ours, but the columns are replaced
/// together with the schema.
fn is_toolgates(definition: &Value) -> bool {
    let has_reason =
        |version| list(version, "/additionalPrinterColumns").any(|column| text(column, "name") == "Reason");
    list(definition, "/spec/names/categories").any(|category| category == "toolgate")
        && list(definition, "/spec/versions").all(has_reason)
}

/// Each version, field and enum value that a CRD accepts, such as `v1alpha1.spec.maxTrust="high"`.
fn fields(definition: &Value) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for version in list(definition, "/spec/versions") {
        if let Some(schema) = version.pointer("/schema/openAPIV3Schema") {
            found.extend(crds::fields(schema, text(version, "name")));
        }
    }
    found
}

fn list<'a>(value: &'a Value, pointer: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    value.pointer(pointer).and_then(Value::as_array).into_iter().flatten()
}

fn text<'a>(value: &'a Value, key: &str) -> &'a str {
    value.get(key).and_then(Value::as_str).unwrap_or_default()
}
