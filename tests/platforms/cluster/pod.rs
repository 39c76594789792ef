//! What a kubelet does for one pod: start its containers in order, probe them, and stop them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Method;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use toolgate_tests::client;
use toolgate_tests::process::Process;

use super::api::Api;
use super::container::{Container, log_folder};
use super::json::{list, text};
use super::network::{NODE, PodNetwork};

/// A container with this image runs no program. Each argument, `PORT=ADDRESS`, makes a port of the pod
/// lead to a server that the test runs.
const FORWARDER: &str = "test/forward";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Starting,
    Ready,
    /// No longer an endpoint of its Services, and about to be stopped.
    Leaving,
    Stopping,
    Succeeded,
    Failed,
}

pub struct Pod {
    pub object: Value,
    /// The UID of the Deployment or Job, and the template that the pod was made from.
    pub owner: (Value, Value),
    pub phase: Phase,
    pub network: PodNetwork,
    /// One for each container that has been started. A forwarder has no process.
    processes: Vec<Option<Process>>,
}

impl Pod {
    /// Creates the pod through the API server, so that its webhooks inject what they would.
    pub async fn create(api: &Api, workload: &Value, number: u32) -> Result<Self, String> {
        let (metadata, template) = (&workload["metadata"], &workload["spec"]["template"]);
        let within = format!("/api/v1/namespaces/{}", text(&metadata["namespace"]));
        _ = api
            .send(
                Method::POST,
                &format!("{within}/serviceaccounts"),
                &json!({"metadata": {"name": "default"}}),
            )
            .await;
        let mut pod = template.clone();
        pod["metadata"]["name"] = format!("{}-{number}", text(&metadata["name"])).into();
        pod["spec"]["nodeName"] = "node".into();
        let mut object = api.send(Method::POST, &format!("{within}/pods"), &pod).await?;
        let network = PodNetwork::new(number);
        object["status"] =
            json!({"phase": "Running", "podIP": network.ip, "podIPs": [{"ip": network.ip}], "hostIP": NODE});
        let owner = (metadata["uid"].clone(), template.clone());
        let pod = Self { object, owner, phase: Phase::Starting, network, processes: Vec::new() };
        pod.report_ready(api, "False").await?;
        Ok(pod)
    }

    pub fn path(&self) -> String {
        let metadata = &self.object["metadata"];
        format!("/api/v1/namespaces/{}/pods/{}", text(&metadata["namespace"]), text(&metadata["name"]))
    }

    pub fn log(&self, container: &str) -> PathBuf {
        log_folder().join(format!("{}.{container}.log", text(&self.object["metadata"]["name"])))
    }

    pub fn containers(&self) -> Vec<Value> {
        [list(&self.object["spec"]["initContainers"]), list(&self.object["spec"]["containers"])].concat()
    }

    async fn report_ready(&self, api: &Api, ready: &str) -> Result<(), String> {
        let mut status = self.object["status"].clone();
        status["conditions"] = json!([{"type": "Ready", "status": ready}]);
        api.set_status(&self.path(), status).await.map(drop)
    }

    /// Takes whatever next step is possible without waiting.
    pub async fn advance(&mut self, api: &Api, folder: &Path) -> Result<(), String> {
        match self.phase {
            Phase::Starting => self.start_up(api, folder).await?,
            Phase::Leaving => {
                self.processes.iter().flatten().for_each(terminate);
                self.phase = Phase::Stopping;
            }
            Phase::Stopping
                if self.processes.iter_mut().flatten().all(|process| process.exit_status().is_some()) =>
            {
                self.phase = Phase::Succeeded;
            }
            _ => {}
        }
        Ok(())
    }

    async fn start_up(&mut self, api: &Api, folder: &Path) -> Result<(), String> {
        let (containers, is_job) = (self.containers(), self.object["spec"]["restartPolicy"] != "Always");
        let init_containers = list(&self.object["spec"]["initContainers"]).len();
        for (at, spec) in containers.iter().enumerate() {
            if at == self.processes.len() {
                let process = self.start(api, folder, spec).await?;
                self.processes.push(process);
            }
            let must_end = is_job || at < init_containers && spec["restartPolicy"] != "Always";
            match self.processes[at].as_mut().and_then(Process::exit_status) {
                Some(status) if must_end && status.success() => {}
                Some(status) => {
                    self.phase = Phase::Failed;
                    return Err(format!("{} ended with {status}", self.log(text(&spec["name"])).display()));
                }
                None if must_end => return Ok(()),
                None => {}
            }
        }
        for spec in &containers {
            if !self.passes_probe(spec).await {
                return Ok(());
            }
        }
        self.phase = if is_job { Phase::Succeeded } else { Phase::Ready };
        self.report_ready(api, "True").await
    }

    async fn start(&mut self, api: &Api, folder: &Path, spec: &Value) -> Result<Option<Process>, String> {
        if spec["image"] == FORWARDER {
            for (port, server) in
                list(&spec["args"]).iter().filter_map(|argument| text(argument).split_once('='))
            {
                self.network.forward(port.parse().unwrap(), server.parse().unwrap());
            }
            return Ok(None);
        }
        let (network, log) = (self.network.path(), self.log(text(&spec["name"])));
        Container { api, pod: &self.object, spec, network, folder, log }.start().await.map(Some)
    }

    async fn passes_probe(&self, container: &Value) -> bool {
        // On stock Envoy a waypoint never becomes ready, and istiod gives no Services to one that is not.
        let is_a_waypoint = list(&container["args"]).contains(&"waypoint".into());
        let Some(probe) = container["readinessProbe"].get("httpGet").filter(|_| !is_a_waypoint) else {
            return true;
        };
        let url = format!(
            "http://{}:{}{}",
            self.network.ip,
            self.port(&probe["port"]).unwrap(),
            text(&probe["path"])
        );
        let reply = client::http1().get(url).timeout(Duration::from_secs(1)).send().await;
        reply.is_ok_and(|reply| reply.status().is_success())
    }

    /// The number of a port that is given by number or by name.
    pub fn port(&self, port: &Value) -> Option<u64> {
        let named = |container: &Value| {
            list(&container["ports"]).iter().find(|own| own["name"] == *port)?["containerPort"].as_u64()
        };
        port.as_u64().or_else(|| self.containers().iter().find_map(named))
    }
}

/// Sends SIGTERM to the container's program, which is the one child of the process that we started.
fn terminate(process: &Process) {
    let children =
        std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", process.id())).unwrap_or_default();
    for child in children.split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)) {
        _ = kill_process(child, Signal::TERM);
    }
}
