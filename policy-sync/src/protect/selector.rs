//! What a NetworkPolicy's selector means for a Service's pods, as far as the Service's own selector tells.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};

pub type Labels = BTreeMap<String, String>;

#[derive(Debug, PartialEq)]
pub enum Selects {
    All,
    None,
    /// It depends on labels that the Service does not name. No pod that meets this requirement is selected.
    Some {
        except: LabelSelectorRequirement,
    },
}

/// Which of the pods that have `labels` the selector selects.
pub fn selects(selector: &LabelSelector, labels: &Labels) -> Selects {
    let equalities = selector.match_labels.iter().flatten().map(|(key, value)| LabelSelectorRequirement {
        key: key.clone(),
        operator: "In".to_owned(),
        values: Some(vec![value.clone()]),
    });
    let mut undecided = None;
    for requirement in equalities.chain(selector.match_expressions.iter().flatten().cloned()) {
        match labels.get(&requirement.key) {
            Some(value) if holds(&requirement, value) => {}
            Some(_) => return Selects::None,
            None => undecided = undecided.or(Some(requirement)),
        }
    }
    undecided.map_or(Selects::All, |requirement| Selects::Some { except: opposite(requirement) })
}

/// Whether one pod can have both sets of labels.
pub fn can_overlap(one: &Labels, other: &Labels) -> bool {
    one.iter().all(|(key, value)| other.get(key).is_none_or(|others| others == value))
}

fn holds(requirement: &LabelSelectorRequirement, value: &String) -> bool {
    let is_listed = requirement.values.as_ref().is_some_and(|values| values.contains(value));
    match requirement.operator.as_str() {
        "In" => is_listed,
        "NotIn" => !is_listed,
        operator => operator == "Exists",
    }
}

fn opposite(requirement: LabelSelectorRequirement) -> LabelSelectorRequirement {
    let operator = match requirement.operator.as_str() {
        "In" => "NotIn",
        "NotIn" => "In",
        "Exists" => "DoesNotExist",
        _ => "Exists",
    };
    LabelSelectorRequirement { operator: operator.to_owned(), ..requirement }
}
