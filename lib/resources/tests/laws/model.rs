//! The decision rules written the slow, plain way, straight from the manifests. It shares no code with
//! the renderer or the evaluator.

use serde_json::{Value, json};
use toolgate_policy::{Item, Membership};

use crate::world::{Asker, CONDITIONS, PAST};

/// One way in which something that names the caller might cover the item.
struct Offer<'a> {
    covers: bool,
    allows_effect: bool,
    conditions: Vec<&'a Value>,
    max_trust: usize,
    required_trust: usize,
}

pub struct Model<'a> {
    pub objects: &'a [Value],
    pub asker: &'a Asker,
    pub item: Item<'a>,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn has(value: &Value, text: &str) -> bool {
    list(value).iter().any(|entry| entry == text)
}

fn trust(value: &Value, default: usize) -> usize {
    ["low", "medium", "high"].iter().position(|level| value == level).unwrap_or(default)
}

fn or<'a>(value: &'a Value, otherwise: &'a Value) -> &'a Value {
    if value.is_null() { otherwise } else { value }
}

fn is_empty_list(value: &Value) -> bool {
    value.as_array().is_some_and(Vec::is_empty)
}

/// Whether an entry of a `from` list has an empty list, or asks for nothing.
fn names_nobody(entry: &Value) -> bool {
    let mut fields = entry.as_object().unwrap().values();
    fields.clone().any(is_empty_list) || fields.all(Value::is_null)
}

fn compiles(spec: &Value) -> bool {
    !spec.to_string().contains(&json!(CONDITIONS[3]).to_string())
}

impl<'a> Model<'a> {
    /// Whether the use is allowed, and the reason.
    pub fn decide(&self) -> (bool, String) {
        match self.checks() {
            Ok(reason) => (true, reason),
            Err(reason) => (false, reason),
        }
    }

    fn checks(&self) -> Result<String, String> {
        let (server, caller, noun) = (self.server(), &self.asker.caller, self.words().0);
        let check = |holds: bool, reason: &str| if holds { Ok(()) } else { Err(reason.to_owned()) };
        check(
            caller.human.is_some() || caller.agent.is_some() || !caller.teams.is_empty(),
            "missing_identity",
        )?;

        let named = self.objects.iter().find(|object| {
            object["kind"] == "MCPAgentSession" && object["metadata"]["name"].as_str() == self.asker.session
        });
        let session = named.map(|session| &session["spec"]).filter(|session| {
            let names_nobody = names_nobody(&session["subject"]) && server["teamID"].is_null();
            self.is_subject(&session["subject"], &caller.teams) || names_nobody && session["revoked"] == true
        });
        if server["session"]["required"] == true {
            check(self.asker.session.is_some(), "missing_session")?;
            check(session.is_some(), "session_not_found")?;
        }
        check(session.is_none_or(|session| session["revoked"] != true), "session_revoked")?;
        check(session.is_none_or(|session| session["expiresAt"] != PAST), "session_expired")?;

        let (mut offers, sees_all) = self.offers();
        check(self.is_visible() || sees_all && caller.token_team.is_none(), "not_visible")?;
        check(!self.is_forbidden(), &format!("{noun}_denied"))?;

        let tool = list(&server["tools"])
            .iter()
            .find(|tool| self.item == Item::Tool(tool["name"].as_str().unwrap()));
        let uncovered =
            if offers.is_empty() { "no_matching_grant".to_owned() } else { format!("{noun}_not_granted") };
        offers.retain(|offer| offer.covers);
        let reason = if offers.is_empty() {
            check(server["policy"]["defaultDecision"] == "allow", &uncovered)?;
            uncovered
        } else {
            check(noun != "tool" || tool.is_some(), "tool_side_effect_unknown")?;
            offers.retain(|offer| offer.allows_effect);
            check(!offers.is_empty(), "side_effect_not_allowed")?;
            offers.retain(|offer| offer.conditions.iter().all(|when| self.evaluate(when) != Some(false)));
            let by_rules = offers.iter().map(|offer| offer.required_trust).max().unwrap_or_default();
            offers.retain(|offer| offer.conditions.iter().all(|when| self.evaluate(when) == Some(true)));
            check(!offers.is_empty(), "condition_failed")?;
            if let Some(tool) = tool {
                let given = offers
                    .iter()
                    .map(|offer| offer.max_trust)
                    .max()
                    .unwrap()
                    .min(session.map_or(2, |session| trust(&session["consentedTrust"], 0)));
                let required = by_rules.max(trust(&tool["requiredTrust"], 0));
                check(given >= required, "trust_too_low")?;
            }
            "allowed".to_owned()
        };
        let scopes = tool.map_or(&[][..], |tool| list(&tool["scopes"]));
        check(
            scopes.iter().all(|scope| caller.scopes.iter().any(|held| scope == held)),
            "insufficient_scope",
        )?;
        Ok(reason)
    }

    fn specs(&self, kind: &str) -> Vec<&'a Value> {
        self.objects.iter().filter(|object| object["kind"] == kind).map(|object| &object["spec"]).collect()
    }

    fn server(&self) -> &'a Value {
        self.specs("MCPServer")[0]
    }

    /// For the item's kind: its noun, the action that uses it, a grant's list of rules, and a rule's key.
    fn words(&self) -> (&'static str, &'static str, &'static str, &'static str) {
        match self.item {
            Item::Tool(_) => ("tool", "call_tool", "toolRules", "name"),
            Item::Prompt(_) => ("prompt", "get_prompt", "promptRules", "name"),
            _ => ("resource", "read_resource", "resourceRules", "uri"),
        }
    }

    fn effect(&self) -> &'static str {
        match self.item {
            Item::Tool("put") => "write",
            Item::Tool("drop") => "destructive",
            _ => "read",
        }
    }

    fn matches(&self, pattern: &Value, forbidding: bool) -> bool {
        let (name, pattern) = (self.item.name(), pattern.as_str().unwrap());
        if name.contains("..") {
            forbidding
        } else {
            pattern.strip_suffix('*').map_or(name == pattern, |prefix| name.starts_with(prefix))
        }
    }

    fn evaluate(&self, when: &Value) -> Option<bool> {
        match CONDITIONS.iter().position(|source| when == source) {
            None => Some(true),
            Some(0) => self.asker.n.filter(|_| self.words().0 != "resource").map(|n| n < 10),
            Some(1) => self.asker.caller.agent.as_ref().map(|agent| agent == "a1"),
            Some(2) => Some(self.item.name() != "put"),
            Some(_) => None,
        }
    }

    fn acting_teams(&self) -> Vec<Membership> {
        let caller = &self.asker.caller;
        caller
            .teams
            .iter()
            .filter(|team| caller.token_team.is_none() || caller.token_team.as_ref() == Some(&team.id))
            .cloned()
            .collect()
    }

    fn is_subject(&self, subject: &Value, teams: &[Membership]) -> bool {
        let (caller, team) = (&self.asker.caller, or(&subject["teamID"], &self.server()["teamID"]));
        let agrees =
            |wanted: &Value, id: &Option<String>| wanted.is_null() || wanted.as_str() == id.as_deref();
        !(subject["humanID"].is_null() && subject["agentID"].is_null() && team.is_null())
            && agrees(&subject["humanID"], &caller.human)
            && agrees(&subject["agentID"], &caller.agent)
            && (team.is_null() || teams.iter().any(|own| *team == own.id))
    }

    /// A restriction for a person or an agent takes no team from the server.
    fn is_restricted(&self, subject: &Value, teams: &[Membership]) -> bool {
        let names_someone = !subject["humanID"].is_null() || !subject["agentID"].is_null();
        let servers_team =
            self.server()["teamID"].as_str().filter(|_| names_someone && subject["teamID"].is_null());
        self.is_subject(subject, &servers_team.map_or(teams.to_vec(), |team| vec![Membership::of(team)]))
    }

    /// `granting` entries give the role. The others only narrow it.
    fn is_among(&self, from: &Value, granting: bool) -> bool {
        let (caller, teams, home) = (&self.asker.caller, self.acting_teams(), &self.server()["teamID"]);
        let abroad = caller.token_team.as_ref().is_some_and(|only| !home.is_null() && home != only);
        list(from).iter().any(|entry| {
            let personal = !list(&entry["groups"]).is_empty()
                || !list(&entry["roles"]).is_empty()
                || !entry["teamRole"].is_null();
            let by_team = !list(&entry["teams"]).is_empty();
            let counts_only_at_home = granting && personal && !by_team;
            let is_void = names_nobody(entry) || (abroad && counts_only_at_home);
            !is_void
                && list(&entry["groups"]).iter().all(|group| caller.groups.iter().any(|own| group == own))
                && list(&entry["roles"]).iter().all(|role| caller.roles.iter().any(|own| role == own))
                && list(&entry["teams"]).iter().all(|team| teams.iter().any(|own| *team == own.id))
                && (entry["teamRole"].is_null()
                    || teams
                        .iter()
                        .any(|own| *home == own.id && own.role.as_deref() == entry["teamRole"].as_str()))
        })
    }

    fn is_visible(&self) -> bool {
        let (server, caller) = (self.server(), &self.asker.caller);
        let admits = |item: &Value| match or(&item["visibility"], &server["visibility"]).as_str() {
            Some("private") => {
                caller.token_team.is_none()
                    && caller.human.is_some()
                    && or(&item["owner"], &server["owner"]).as_str() == caller.human.as_deref()
            }
            Some("team") => self.acting_teams().iter().any(|team| server["teamID"] == team.id),
            _ => true,
        };
        let declared = &server["mcpResources"][0];
        match self.item {
            Item::Tool(name) | Item::Prompt(name) => admits(
                list(&server["tools"])
                    .iter()
                    .chain(list(&server["prompts"]))
                    .find(|item| item["name"] == name)
                    .unwrap_or(server),
            ),
            item if item.name().contains("..") => admits(server) && admits(declared),
            _ => admits(if self.matches(&declared["uri"], false) { declared } else { server }),
        }
    }

    fn is_forbidden(&self) -> bool {
        let (noun, action, rules, key) = self.words();
        let by_grant = self.specs("MCPAccessGrant").into_iter().any(|grant| {
            let denies = |rule: &Value| {
                rule["decision"] == "deny"
                    && self.matches(&rule[key], true)
                    && self.evaluate(&rule["when"]) != Some(false)
            };
            grant["disabled"] != true
                && grant["expiresAt"] != PAST
                && (self.is_restricted(&grant["subject"], &self.asker.caller.teams)
                    || names_nobody(&grant["subject"]) && self.server()["teamID"].is_null())
                && list(&grant[rules]).iter().any(denies)
        });
        let by_list = self
            .specs("ToolhiveAuthorizationPolicy")
            .into_iter()
            .flat_map(|policy| list(&policy["deny"]))
            .any(|deny| {
                let nameless = ["tools", "prompts", "resources"].iter().all(|names| deny[names].is_null())
                    || is_empty_list(&deny[format!("{noun}s")]);
                let names_it = list(&deny[format!("{noun}s")]).iter().any(|name| self.matches(name, true));
                has(&deny["actions"], action)
                    && (nameless || names_it)
                    && self.evaluate(&deny["when"]) != Some(false)
            });
        by_grant || by_list
    }

    fn role(&self, reference: &Value) -> Option<Value> {
        let all = json!(["call_tool", "get_prompt", "read_resource"]);
        Some(match reference["name"].as_str().unwrap() {
            "writer" => json!({"actions": all}),
            "read-only" => json!({"actions": all, "hints": {"readOnlyHint": true}}),
            "viewer" => json!({"actions": ["get_prompt", "read_resource"]}),
            "platform-admin" => json!({"actions": all, "seesAll": true}),
            _ => {
                let role = *self.specs("ClusterPlatformRole").first()?;
                json!({"actions": role["productActions"][0]["actions"], "hints": role["toolHintFilter"], "seesAll": !role["productActions"][1].is_null()})
            }
        })
    }

    /// The offers, and whether one of them lifts visibility.
    fn offers(&self) -> (Vec<Offer<'a>>, bool) {
        static BROKEN: std::sync::LazyLock<Value> = std::sync::LazyLock::new(|| json!(CONDITIONS[3]));
        let (noun, action, rules, key) = self.words();
        let default_allow = self.server()["policy"]["defaultDecision"] == "allow";
        let mut offers = Vec::new();
        // It takes the place of something that may have held the caller to limits, and allows nothing.
        let holding_back = |covers: bool| Offer {
            covers,
            allows_effect: true,
            conditions: vec![&BROKEN],
            max_trust: 0,
            required_trust: 0,
        };
        for grant in self.specs("MCPAccessGrant") {
            let is_live = grant["disabled"] != true && grant["expiresAt"] != PAST;
            if !compiles(grant) {
                if self.is_restricted(&grant["subject"], &self.acting_teams()) {
                    offers.extend(default_allow.then(|| holding_back(is_live)));
                    let raises_trust = |rule: &&Value| {
                        rule["decision"] == "allow"
                            && trust(&rule["requiredTrust"], 0) > 0
                            && rule["name"] != "undeclared"
                    };
                    offers.extend(list(&grant["toolRules"]).iter().filter(raises_trust).map(|rule| Offer {
                        conditions: vec![&BROKEN, &rule["when"]],
                        required_trust: trust(&rule["requiredTrust"], 0),
                        ..holding_back(is_live && noun == "tool" && self.matches(&rule["name"], false))
                    }));
                }
                continue;
            }
            let by_team = !or(&grant["subject"]["teamID"], &self.server()["teamID"]).is_null();
            let abroad =
                self.asker.caller.token_team.as_ref().is_some_and(|only| {
                    !self.server()["teamID"].is_null() && self.server()["teamID"] != *only
                });
            if !self.is_subject(&grant["subject"], &self.acting_teams()) || abroad && !by_team {
                continue;
            }
            let offer = |covers: bool, rule: &'a Value| Offer {
                covers: covers && is_live,
                allows_effect: has(&grant["allowedSideEffects"], self.effect())
                    && !is_empty_list(&grant[rules]),
                conditions: vec![&grant["when"], &rule["when"]],
                max_trust: trust(&grant["maxTrust"], 0),
                required_trust: trust(&rule["requiredTrust"], 0),
            };
            let picks_items = ["toolRules", "promptRules", "resourceRules"].iter().any(|all| {
                is_empty_list(&grant[all]) || list(&grant[all]).iter().any(|rule| rule["decision"] == "allow")
            });
            let covers_all = if default_allow {
                list(&grant[rules]).is_empty()
            } else {
                grant[rules].is_null() && !picks_items
            };
            offers.push(offer(covers_all, &Value::Null));
            offers.extend(
                list(&grant[rules])
                    .iter()
                    .map(|rule| offer(rule["decision"] == "allow" && self.matches(&rule[key], false), rule)),
            );
        }

        let holdings = |kind| self.specs(kind).into_iter().flat_map(|binding| list(&binding["bindings"]));
        let mut held: Vec<(&Value, bool)> = Vec::new();
        for policy in self.specs("ToolhiveAuthorizationPolicy") {
            let sound = compiles(policy)
                && list(&policy["bindings"]).iter().all(|binding| self.role(&binding["roleRef"]).is_some());
            let is_given = |binding: &Value, granting: bool| {
                let mut giving =
                    holdings("ClusterPlatformRoleBinding").chain(holdings("PlatformRoleBinding"));
                giving.any(|holding| {
                    holding["roleRef"] == binding["roleRef"] && self.is_among(&holding["from"], granting)
                })
            };
            let holds = |binding: &&Value| {
                is_given(binding, sound)
                    && (binding["from"].is_null() || self.is_among(&binding["from"], false))
            };
            for binding in list(&policy["bindings"]).iter().filter(|_| default_allow) {
                let only = &binding["ruleRestrictions"];
                let is_emptied =
                    is_empty_list(only) || list(only).iter().chain(list(&binding["from"])).any(names_nobody);
                let mut giving =
                    holdings("ClusterPlatformRoleBinding").chain(holdings("PlatformRoleBinding"));
                let has_lost_holders = giving.any(|holding| {
                    holding["roleRef"] == binding["roleRef"]
                        && list(&holding["from"]).iter().any(names_nobody)
                });
                offers.extend(
                    (is_emptied && is_given(binding, false) || has_lost_holders).then(|| holding_back(true)),
                );
            }
            held.extend(
                list(&policy["bindings"])
                    .iter()
                    .filter(holds)
                    .filter(|_| sound || default_allow)
                    .map(|binding| (binding, sound)),
            );
        }
        for holding in holdings("ClusterPlatformRoleBinding").filter(|holding| holding["allServers"] == true)
        {
            if self.is_among(&holding["from"], self.role(&holding["roleRef"]).is_some()) {
                held.push((holding, true));
            }
            if default_allow && list(&holding["from"]).iter().any(names_nobody) {
                offers.push(holding_back(true));
            }
        }

        let mut sees_all = false;
        for (binding, sound) in held {
            let found = self.role(&binding["roleRef"]);
            let sound = sound && found.is_some();
            let stand_in =
                default_allow.then(|| json!({"actions": ["call_tool", "get_prompt", "read_resource"]}));
            let Some(role) = found.or(stand_in) else { continue };
            let hinted = |hints: &Value| {
                let agrees = |hint: &str, effect: &str| {
                    hints[hint].as_bool().is_none_or(|wanted| wanted == (self.effect() == effect))
                };
                noun != "tool" || agrees("readOnlyHint", "read") && agrees("destructiveHint", "destructive")
            };
            let only = &binding["ruleRestrictions"];
            let within = only.is_null()
                || list(only)
                    .iter()
                    .flat_map(|names| list(&names[format!("{noun}s")]))
                    .any(|name| self.matches(name, false));
            let acts_on_kind =
                has(&role["actions"], action) || has(&role["actions"], &format!("list_{noun}s"));
            sees_all |= sound
                && role["seesAll"] == true
                && within
                && (only.is_null() || acts_on_kind)
                && self.evaluate(&binding["when"]) == Some(true);
            offers.push(Offer {
                covers: within && has(&role["actions"], action),
                allows_effect: hinted(&role["hints"]) && hinted(&binding["toolHintFilter"]),
                conditions: vec![if sound { &binding["when"] } else { &BROKEN }],
                max_trust: trust(&binding["maxTrust"], 2),
                required_trust: 0,
            });
        }
        (offers, sees_all)
    }
}
