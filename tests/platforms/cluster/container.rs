//! Starts one container of a pod as a local process, with the arguments, variables and volumes that it asks for.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::Method;
use serde_json::{Value, json};
use toolgate_tests::process::Process;
use toolgate_tests::{envoy, repo, tool};

use super::api::Api;
use super::json::{list, members, text};
use super::network::{NODE, REGISTRY_HOST};

/// Runs in the container's new namespaces. Its arguments are the log file, the root folder, the folder of
/// control planes' programs (empty for our own image, which must bring all that it needs), and chroot's.
const ENTER: &str = r#"
log=$1 root=$2 programs=$3; shift 3
exec >>"$log" 2>&1; chmod 666 "$log"; cd "$root"
mkdir -p proc dev tmp; mount -t proc proc proc; mount --rbind /dev dev; mount -t tmpfs tmpfs dev/shm
if [ -n "$programs" ]; then
  mkdir -p usr run etc/alternatives; for folder in bin sbin lib lib64; do ln -sfn "usr/$folder" "$folder"; done
  mount --bind -o ro /usr usr; mount --bind -o ro /etc/alternatives etc/alternatives; mount -t tmpfs tmpfs usr/local/bin
  for program in "$programs"/*; do name=usr/local/bin/${program##*/}; touch "$name"; mount --bind -o ro "$program" "$name"; done
fi
find . -xdev -type d -exec chmod 777 {} + 2>/dev/null || true
exec chroot "$@"
"#;

/// Links the control planes' programs into `folder`. `TOOLGATE_ISTIO_BIN` names a folder with other builds of Istio's.
pub fn link_programs(folder: &Path) {
    std::fs::create_dir_all(folder).unwrap();
    let istio = std::env::var_os("TOOLGATE_ISTIO_BIN").map_or_else(|| tool("bin"), PathBuf::from);
    for (name, program) in [
        ("envoy", envoy::binary()),
        ("envoy-gateway", tool("bin/envoy-gateway")),
        ("pilot-agent", istio.join("pilot-agent")),
        ("pilot-discovery", istio.join("pilot-discovery")),
    ] {
        std::os::unix::fs::symlink(program, folder.join(name)).unwrap();
    }
}

/// Istio's source, for its charts and its proxy's bootstrap. `TOOLGATE_ISTIO_SOURCE` names another copy.
pub fn istio_source() -> PathBuf {
    std::env::var_os("TOOLGATE_ISTIO_SOURCE").map_or_else(|| tool("src/istio"), PathBuf::from)
}

pub struct Container<'a> {
    pub api: &'a Api,
    pub pod: &'a Value,
    pub spec: &'a Value,
    /// The pod's network namespace.
    pub network: String,
    /// The cluster's scratch folder.
    pub folder: &'a Path,
    pub log: PathBuf,
}

impl Container<'_> {
    /// Fails while something that it needs, such as a Secret, is missing.
    pub async fn start(&self) -> Result<Process, String> {
        let root = self.folder.join("roots").join(self.log.file_stem().unwrap());
        let (entrypoint, programs) = self.unpack(&root)?;
        self.mount_volumes(&root).await?;
        let namespace = text(&self.pod["metadata"]["namespace"]);
        let search = format!("{namespace}.svc.cluster.local svc.cluster.local cluster.local");
        write(
            &root.join("etc/resolv.conf"),
            format!("nameserver {NODE}\nsearch {search}\noptions ndots:5\n"),
        );
        write(&root.join("etc/hosts"), "127.0.0.1 localhost\n");

        let variables = self.variables().await?;
        let given = list(&self.spec["command"]);
        let words = if given.is_empty() { std::slice::from_ref(&entrypoint) } else { given };
        let expand = |word: &Value| {
            let replace =
                |word: String, (name, value): (&String, &String)| word.replace(&format!("$({name})"), value);
            variables.iter().fold(text(word).to_owned(), replace)
        };
        let contexts = [&self.spec["securityContext"], &self.pod["spec"]["securityContext"]];
        let id = |field: &str| contexts.iter().find_map(|context| context[field].as_u64()).unwrap_or(1337);

        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.network));
        command.args(["unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-ec", ENTER, "enter"]);
        command.args([&self.log, &root, &programs]).arg(format!(
            "--userspec={}:{}",
            id("runAsUser"),
            id("runAsGroup")
        ));
        command.arg(&root).args(words.iter().chain(list(&self.spec["args"])).map(expand));
        Ok(Process::spawn(command.env_clear().envs(&variables)))
    }

    /// Fills the root folder from the image. Returns its entry point, and the programs to mount in it.
    fn unpack(&self, root: &Path) -> Result<(Value, PathBuf), String> {
        let image = text(&self.spec["image"]);
        std::fs::create_dir_all(root).unwrap();
        if image.starts_with(REGISTRY_HOST) {
            let unpacked = self.folder.join("images").join(image.replace(['/', ':', '@'], "-"));
            let pull = r#"[ -d "$2/root" ] || { mkdir -p "$2"; skopeo copy -q --src-tls-verify=false "docker://$1" "dir:$2/blobs"
                mkdir "$2/root"; tar -xzf "$2/blobs/$(ls -S "$2/blobs" | head -n 1)" -C "$2/root"; }; cp -alf "$2/root/." "$3""#;
            let pulled = Command::new("sh")
                .args(["-ec", pull, "pull", image])
                .arg(unpacked)
                .arg(root)
                .status()
                .unwrap();
            return pulled
                .success()
                .then(|| ("policy-sync".into(), PathBuf::new()))
                .ok_or(format!("cannot pull {image}"));
        }
        let programs =
            [("/pilot", "pilot-discovery"), ("/proxyv2", "pilot-agent"), ("envoyproxy/", "envoy-gateway")];
        let (_, program) = programs
            .into_iter()
            .find(|(name, _)| image.contains(name))
            .ok_or(format!("no program for {image}"))?;
        let registrys_ca = std::fs::read(self.folder.join("registry.crt")).unwrap();
        write(&root.join("etc/ssl/certs/ca-certificates.crt"), registrys_ca);
        if program == "pilot-agent" {
            let path = istio_source().join("tools/packaging/common/envoy_bootstrap.json");
            // A waypoint always asks for this extension, and stock Envoy does not start with it.
            let template =
                std::fs::read_to_string(path).unwrap().replace("if .metadata_discovery", "if false");
            write(&root.join("var/lib/istio/envoy/envoy_bootstrap_tmpl.json"), template);
        }
        Ok((program.into(), self.folder.join("programs")))
    }

    async fn variables(&self) -> Result<BTreeMap<String, String>, String> {
        let mut variables: BTreeMap<_, _> = [
            ("PATH", "/usr/local/bin:/usr/sbin:/usr/bin"),
            ("KUBERNETES_SERVICE_HOST", &NODE.to_string()),
            ("KUBERNETES_SERVICE_PORT", "6443"),
            // Keeps Istio from probing for a cloud's metadata service.
            ("CLOUD_PLATFORM", "none"),
        ]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into();
        for variable in list(&self.spec["env"]) {
            let source = &variable["valueFrom"];
            let value = if let Some(field) = source.get("fieldRef") {
                self.field(text(&field["fieldPath"]))
            } else if let Some(field) = source.get("resourceFieldRef") {
                if text(&field["resource"]).ends_with("cpu") { "2" } else { "2147483648" }.to_owned()
            } else if let Some(key) = source.get("secretKeyRef") {
                let mut files = self.files("secrets", text(&key["name"]), key).await?;
                String::from_utf8(files.remove(text(&key["key"])).unwrap_or_default()).unwrap()
            } else {
                text(&variable["value"]).to_owned()
            };
            variables.insert(text(&variable["name"]).to_owned(), value);
        }
        Ok(variables)
    }

    /// A field of the pod, as the downward API gives it.
    fn field(&self, path: &str) -> String {
        let (path, key) =
            path.split_once("['").map_or((path, None), |(path, key)| (path, key.strip_suffix("']")));
        match path.split('.').chain(key).fold(self.pod, |value, name| &value[name]) {
            map @ Value::Object(_) => members(map).map(|(name, value)| format!("{name}={value}\n")).collect(),
            value => text(value).to_owned(),
        }
    }

    /// The files of a Secret or ConfigMap, as `reference` selects them.
    async fn files(
        &self,
        plural: &str,
        name: &str,
        reference: &Value,
    ) -> Result<BTreeMap<String, Vec<u8>>, String> {
        if name == "kube-root-ca.crt" {
            return Ok([("ca.crt".to_owned(), self.api.ca.clone().into_bytes())].into());
        }
        let path = format!("/api/v1/namespaces/{}/{plural}/{name}", text(&self.pod["metadata"]["namespace"]));
        let object = match self.api.get(&path).await {
            Err(_) if reference["optional"] == true => Value::Null,
            found => found?,
        };
        let content = |value| {
            if plural == "secrets" { STANDARD.decode(text(value)).unwrap() } else { text(value).into() }
        };
        let item = |key: &str| list(&reference["items"]).iter().find(|item| item["key"] == key);
        let path_of = |key: &str| item(key).map_or(key, |item| text(&item["path"])).to_owned();
        Ok(members(&object["data"]).map(|(key, value)| (path_of(key), content(value))).collect())
    }

    async fn mount_volumes(&self, root: &Path) -> Result<(), String> {
        for mount in list(&self.spec["volumeMounts"]) {
            let folder = root.join(text(&mount["mountPath"]).trim_start_matches('/'));
            std::fs::create_dir_all(&folder).unwrap();
            let volume = list(&self.pod["spec"]["volumes"])
                .iter()
                .find(|volume| volume["name"] == mount["name"])
                .unwrap();
            for source in list(&volume["projected"]["sources"]).iter().chain([volume]) {
                for (path, content) in self.content(source).await? {
                    write(&folder.join(path), content);
                }
            }
        }
        Ok(())
    }

    async fn content(&self, source: &Value) -> Result<BTreeMap<String, Vec<u8>>, String> {
        if let Some(secret) = source.get("secret") {
            return self
                .files("secrets", text(secret.get("secretName").unwrap_or(&secret["name"])), secret)
                .await;
        }
        if let Some(map) = source.get("configMap") {
            return self.files("configmaps", text(&map["name"]), map).await;
        }
        if let Some(token) = source.get("serviceAccountToken") {
            let (metadata, account) = (&self.pod["metadata"], text(&self.pod["spec"]["serviceAccountName"]));
            let path = format!(
                "/api/v1/namespaces/{}/serviceaccounts/{account}/token",
                text(&metadata["namespace"])
            );
            let request = json!({"spec": {
                "audiences": Vec::from_iter(token.get("audience")),
                "boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": metadata["name"], "uid": metadata["uid"]},
            }});
            let issued = self.api.send(Method::POST, &path, &request).await?;
            return Ok([(text(&token["path"]).to_owned(), text(&issued["status"]["token"]).into())].into());
        }
        let file = |item: &Value| {
            (text(&item["path"]).to_owned(), self.field(text(&item["fieldRef"]["fieldPath"])).into())
        };
        Ok(list(&source["downwardAPI"]["items"]).iter().map(file).collect())
    }
}

fn write(path: &Path, content: impl AsRef<[u8]>) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, content).unwrap();
}

/// Where the containers' output is kept after the test, for whoever looks into a failure.
pub fn log_folder() -> PathBuf {
    repo("target/platforms/logs").join(std::env::var("TOOLGATE_OWN_NAMESPACES").unwrap().replace("::", "-"))
}
