//! Plays the controller manager: it turns Deployments and Jobs into pods, and Services into endpoints.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use http::Method;
use serde_json::{Value, json};

use super::api::Api;
use super::json::{list, selects, text};
use super::network::{Names, Rules};
use super::network_policies::Policies;
use super::pod::{Phase, Pod};

pub struct Node {
    pub pods: Vec<Pod>,
    api: Api,
    names: Names,
    folder: PathBuf,
    made: u32,
    rules: Rules,
    /// The EndpointSlices that were written last, by the UIDs of their Services.
    slices: BTreeMap<String, Value>,
    /// Each is printed once.
    troubles: BTreeSet<String>,
}

impl Node {
    pub fn new(api: Api, names: Names, folder: PathBuf) -> Self {
        let (rules, slices, troubles) = Default::default();
        Self { pods: Vec::new(), api, names, folder, made: 0, rules, slices, troubles }
    }

    /// Moves everything one step towards what the API server has. What fails is tried again next time.
    pub async fn step(&mut self) {
        let mut outcomes = Vec::new();
        for pod in &mut self.pods {
            outcomes.push(pod.advance(&self.api, &self.folder).await);
        }
        let (deployments, jobs) =
            (self.api.list("/apis/apps/v1/deployments").await, self.api.list("/apis/batch/v1/jobs").await);
        let (Ok(deployments), Ok(jobs)) = (deployments, jobs) else { return };
        for deployment in &deployments {
            outcomes.push(self.roll_out(deployment).await);
        }
        for job in jobs.iter().filter(|job| job["status"].get("conditions").is_none()) {
            outcomes.push(self.run(job).await);
        }
        let owners: Vec<_> = deployments.iter().chain(&jobs).map(|owner| &owner["metadata"]["uid"]).collect();
        self.retire(|pod| !owners.contains(&&pod.owner.0));
        outcomes.push(self.connect().await);
        let is_job = |pod: &Pod| jobs.iter().any(|job| job["metadata"]["uid"] == pod.owner.0);
        for pod in
            self.pods.extract_if(.., |pod| pod.phase == Phase::Succeeded && !is_job(pod)).collect::<Vec<_>>()
        {
            _ = self
                .api
                .send(Method::DELETE, &format!("{}?gracePeriodSeconds=0", pod.path()), &Value::Null)
                .await;
        }
        for trouble in outcomes
            .into_iter()
            .filter_map(Result::err)
            .filter(|trouble| self.troubles.insert(trouble.clone()))
        {
            eprintln!("node: {trouble}");
        }
    }

    pub fn retire(&mut self, is_unwanted: impl Fn(&Pod) -> bool) {
        let running = self.pods.iter_mut().filter(|pod| matches!(pod.phase, Phase::Starting | Phase::Ready));
        running.filter(|pod| is_unwanted(pod)).for_each(|pod| pod.phase = Phase::Leaving);
    }

    async fn add_pod(&mut self, workload: &Value) -> Result<(), String> {
        self.pods.push(Pod::create(&self.api, workload, self.made + 1).await?);
        self.made += 1;
        Ok(())
    }

    /// Starts the pods of the current template. Those of earlier templates stop once these are all ready.
    async fn roll_out(&mut self, deployment: &Value) -> Result<(), String> {
        let (metadata, spec) = (&deployment["metadata"], &deployment["spec"]);
        let (owner, wanted) = (
            (metadata["uid"].clone(), spec["template"].clone()),
            spec["replicas"].as_u64().unwrap() as usize,
        );
        let count = |phase| self.pods.iter().filter(|pod| pod.owner == owner && pod.phase == phase).count();
        let (ready, started) = (count(Phase::Ready), count(Phase::Starting) + count(Phase::Failed));
        if ready + started < wanted {
            self.add_pod(deployment).await?;
        } else if ready >= wanted {
            self.retire(|pod| pod.owner.0 == owner.0 && (pod.owner.1 != owner.1 || wanted == 0));
        }
        let all = self.pods.iter().filter(|pod| pod.owner.0 == owner.0).count();
        let is_done = if ready == wanted && all == wanted { "True" } else { "False" };
        let status = json!({
            "observedGeneration": metadata["generation"], "replicas": all, "updatedReplicas": ready,
            "readyReplicas": ready, "availableReplicas": ready,
            "conditions": [
                {"type": "Available", "status": is_done},
                {"type": "Progressing", "status": "True", "reason": "NewReplicaSetAvailable"},
            ],
        });
        let differs =
            |(name, value): (&String, &Value)| deployment["status"].get(name).unwrap_or(&json!(0)) != value;
        if ["observedGeneration", "replicas", "readyReplicas"]
            .iter()
            .any(|name| differs((&name.to_string(), &status[name])))
        {
            let path = format!(
                "/apis/apps/v1/namespaces/{}/deployments/{}",
                text(&metadata["namespace"]),
                text(&metadata["name"])
            );
            self.api.set_status(&path, status).await?;
        }
        Ok(())
    }

    async fn run(&mut self, job: &Value) -> Result<(), String> {
        let metadata = &job["metadata"];
        let now = jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
        let conditions = |types: [&str; 2]| types.map(|kind| json!({"type": kind, "status": "True"}));
        let status = match self.pods.iter().find(|pod| pod.owner.0 == metadata["uid"]).map(|pod| pod.phase) {
            None => return self.add_pod(job).await,
            Some(Phase::Succeeded) => json!({
                "startTime": now, "completionTime": now, "succeeded": 1,
                "conditions": conditions(["SuccessCriteriaMet", "Complete"]),
            }),
            Some(Phase::Failed) => {
                json!({"startTime": now, "failed": 1, "conditions": conditions(["FailureTarget", "Failed"])})
            }
            Some(_) => return Ok(()),
        };
        let path = format!(
            "/apis/batch/v1/namespaces/{}/jobs/{}",
            text(&metadata["namespace"]),
            text(&metadata["name"])
        );
        self.api.set_status(&path, status).await.map(drop)
    }

    /// Gives each Service its DNS name, its EndpointSlice and its address, and applies the NetworkPolicies.
    async fn connect(&mut self) -> Result<(), String> {
        let mut rules = Rules::default();
        for service in self.api.list("/api/v1/services").await? {
            let (metadata, spec) = (&service["metadata"], &service["spec"]);
            let (namespace, name) = (text(&metadata["namespace"]), text(&metadata["name"]));
            let Ok(address) = text(&spec["clusterIP"]).parse() else { continue };
            self.names.lock().unwrap().insert(format!("{name}.{namespace}.svc.cluster.local"), address);
            if spec.get("selector").is_none() {
                continue;
            }
            let is_endpoint = |pod: &&Pod| {
                let own = &pod.object["metadata"];
                pod.phase == Phase::Ready
                    && own["namespace"] == namespace
                    && selects(&spec["selector"], &own["labels"])
            };
            let pods: Vec<_> = self.pods.iter().filter(is_endpoint).collect();
            let mut ports = Vec::new();
            for port in list(&spec["ports"]) {
                let Some(target) = pods.first().and_then(|pod| pod.port(&port["targetPort"])) else {
                    continue;
                };
                let endpoints: Vec<_> =
                    pods.iter().map(|pod| format!("{}:{target}", pod.network.ip)).collect();
                rules.service(text(&spec["clusterIP"]), &port["port"], &endpoints);
                ports.push(
                    json!({"name": text(&port["name"]), "port": target, "appProtocol": port["appProtocol"]}),
                );
            }
            let endpoint = |pod: &&Pod| {
                let target =
                    json!({"kind": "Pod", "namespace": namespace, "name": pod.object["metadata"]["name"]});
                json!({"addresses": [pod.network.ip], "conditions": {"ready": true}, "targetRef": target})
            };
            let slice = json!({
                "metadata": {"name": name, "labels": {
                    "kubernetes.io/service-name": name,
                    "endpointslice.kubernetes.io/managed-by": "endpointslice-controller.k8s.io",
                }},
                "addressType": "IPv4", "ports": ports, "endpoints": Vec::from_iter(pods.iter().map(endpoint)),
            });
            let slices = format!("/apis/discovery.k8s.io/v1/namespaces/{namespace}/endpointslices");
            let path = format!("{slices}/{name}");
            let key = text(&metadata["uid"]).to_owned();
            match self.slices.get(&key) {
                Some(written) if *written == slice => continue,
                Some(_) => self.api.send(Method::PATCH, &path, &slice).await?,
                None => self.api.send(Method::POST, &slices, &slice).await?,
            };
            self.slices.insert(key, slice);
        }
        let policies = self.api.list("/apis/networking.k8s.io/v1/networkpolicies").await?;
        let pods: Vec<_> = self.pods.iter().map(|pod| &pod.object).collect();
        let namespaces = self.api.list("/api/v1/namespaces").await?;
        rules.isolate(&Policies { policies: &policies, pods: &pods, namespaces: &namespaces });
        if rules != self.rules {
            rules.install();
            self.rules = rules;
        }
        Ok(())
    }
}
