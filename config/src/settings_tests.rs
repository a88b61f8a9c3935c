use std::fs;
use std::path::Path;
use std::time::Duration;

use super::*;
use crate::{ConfigError, Overrides};

const SAMPLE: &str = r#"
listen = ":8000"
admin_listen = "localhost:8001"
domains = ["S3.Example.com"]
trusted_proxies = ["192.0.2.7", "2001:db8::/32"]
memory_budget = "512MiB"
grace_period = "1h 30min"

[[nodes]]
name = "grenier-à-blé"
url = "http://attic.example:9100/"
capacity = "1.5 TB"

[[nodes]]
name = "ssd"
path = "./disks/ssd/"

[[accounts]]
name = "backup"
access_key = "BACKUP"
secret_key = "hidden"
sla = "bulk"

[[profiles]]
name = "bulk"
read_rate = "10 MB/s"
"#;

fn load(directory: &Path, content: impl AsRef<[u8]>, overrides: Overrides) -> Result<Settings, ConfigError> {
    let path = directory.join("anabranch.toml");
    fs::write(&path, content).unwrap();
    Settings::load(Overrides { config: Some(path), ..overrides })
}

#[test]
fn values_are_read_as_people_type_them() {
    let directory = tempfile::tempdir().unwrap();
    let settings = load(directory.path(), SAMPLE, Overrides::default()).unwrap();
    assert_eq!(settings.listen.to_string(), "0.0.0.0:8000");
    assert_eq!(settings.admin_listen.to_string(), "127.0.0.1:8001");
    assert_eq!(settings.domains, ["s3.example.com"]);
    assert_eq!(settings.trusted_proxies[0].to_string(), "192.0.2.7/32");
    assert_eq!(settings.tuning.memory_budget, 512 << 20);
    assert_eq!(settings.tuning.grace_period, Duration::from_secs(5400));
    assert_eq!(settings.tuning.profiles[0].read_rate, Some(10_000_000));
    assert_eq!(settings.nodes[0].location, "http://attic.example:9100");
    assert_eq!(settings.nodes[0].capacity, Some(1_500_000_000_000));
    assert_eq!(settings.nodes[1].location, format!("{}/disks/ssd", directory.path().display()));
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let directory = tempfile::tempdir().unwrap();
    let clean = load(directory.path(), SAMPLE, Overrides::default()).unwrap();
    let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [windows.into_bytes(), utf16] {
        assert_eq!(load(directory.path(), saved, Overrides::default()).unwrap(), clean);
    }
    let legacy = load(directory.path(), b"\n# bl\xe9\n", Overrides::default()).unwrap_err();
    assert_eq!(legacy.problem, "line 2 is not UTF-8; save the file as UTF-8");
}

#[test]
fn flags_override_the_file_and_add_to_its_nodes() {
    let directory = tempfile::tempdir().unwrap();
    let listen = "127.0.0.1:7".parse().ok();
    let nodes = ["http://attic.example:9100", "/mnt/e\u{301}te\u{301} 1/", "http://[::1]:9100"]
        .map(String::from)
        .into();
    let settings =
        load(directory.path(), SAMPLE, Overrides { listen, nodes, ..Overrides::default() }).unwrap();
    assert_eq!((Some(settings.listen), settings.admin_listen.port()), (listen, 8001));
    let names: Vec<_> = settings.nodes.iter().map(|node| &node.name).collect();
    assert_eq!(names, ["grenier-à-blé", "ssd", "mnt-e\u{301}te\u{301}-1", "1-9100"]);

    let forgot_scheme = Overrides { nodes: vec!["attic:9100".into()], ..Overrides::default() };
    assert!(Settings::load(forgot_scheme).unwrap_err().problem.contains("http://attic:9100"));
}

#[test]
fn a_mistake_names_the_file_the_key_and_the_remedy() {
    let directory = tempfile::tempdir().unwrap();
    for (good, bad, key, remedy) in [
        ("\nlisten", "\nlisen", "line 2: lisen", "`listen`"),
        ("\":8000\"", "8000", "listen", "127.0.0.1:9000"),
        ("[[profiles]]", "[tls]\nkey = \"a\"\n[[profiles]]", "tls", "`certificate`"),
        ("capacity", "size", "nodes[0].size", "`capacity`"),
        ("1.5 TB", "1,5 TB", "nodes[0].capacity", "4 TB"),
        ("\"1.5 TB\"", "4", "nodes[0].capacity", "unit"),
        ("1.5 TB", "99999 PB", "nodes[0].capacity", "4 TB"),
        ("\"1h 30min\"", "90", "grace_period", "90s"),
        ("1h 30min", "0s", "grace_period", "90s"),
        ("512MiB", "512", "memory_budget", "64 MiB"),
        ("10 MB/s", "10 Mb/s", "profiles[0].read_rate", "10 MB/s"),
        ("http://attic", "attic", "nodes[0].url", "http://host:9100"),
        ("http://attic", "http://me:hidden@attic", "nodes[0].url", "no credentials"),
        ("\"ssd\"", "\"grenier-à-blé\"", "nodes[1].name", "its own"),
        ("S3.Example.com", "*.example.com", "domains", "wildcard"),
        ("sla = \"bulk\"", "sla = \"gold\"", "accounts[0].sla", "[[profiles]]"),
        ("access_key = \"BACKUP\"", "", "accounts[0]", "missing key `access_key`"),
        ("secret_key = \"hidden\"", "secret_key_file = \"none\"", "accounts[0].secret_key_file", "the path"),
        ("\"hidden\"", "“hidden”", "line 21", "straight quotes"),
    ] {
        let error = load(directory.path(), SAMPLE.replace(good, bad), Overrides::default()).unwrap_err();
        let message = error.to_string();
        let says_all = ["anabranch.toml", key, remedy].iter().all(|part| message.contains(part));
        assert!(says_all && !message.contains("hidden"), "{bad}: {message}");
    }
}

#[test]
fn an_option_that_names_a_rotating_token_keeps_its_path() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("token"), "content").unwrap();
    let file = r#"
        [[nodes]]
        url = "s3://bucket"
        capacity = "1 TB"
        options = { session_token_file = "token", aws_web_identity_token_file = "/run/token" }
    "#;
    let options = load(directory.path(), file, Overrides::default()).unwrap().nodes.remove(0).options;
    let options: Vec<_> = options.iter().map(|(name, value)| (name.as_str(), value.expose())).collect();
    assert_eq!(options, [("aws_web_identity_token_file", "/run/token"), ("session_token", "content")]);
}
