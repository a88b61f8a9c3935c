use std::os::unix::fs::PermissionsExt;

use super::*;

fn source(data: &Path, variables: &[(&str, &str)]) -> SecretSource {
    SecretSource::new(variables.iter().map(|(name, value)| (name.into(), value.into())).collect(), data)
}

#[test]
fn missing_secrets_are_generated_once_and_kept_private() {
    let data = tempfile::tempdir().unwrap();
    let source = source(data.path(), &[("ANABRANCH_NODE_SECRET", "given")]);
    let first = source.provide(true).unwrap();
    assert_eq!(first.generated.len(), 4);
    assert!(!first.master_key.supplied && !source.path(SecretName::NodeSecret).exists());
    for &name in &first.generated {
        assert_eq!(fs::metadata(source.path(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    let second = source.provide(false).unwrap();
    assert_eq!((second.root, second.master_key, second.generated), (first.root, first.master_key, vec![]));
}

#[test]
fn an_existing_catalog_gets_no_new_master_key() {
    let data = tempfile::tempdir().unwrap();
    assert_eq!(source(data.path(), &[]).provide(false).unwrap_err().place, "ANABRANCH_MASTER_KEY");
    assert_eq!(fs::read_dir(data.path()).unwrap().count(), 0);

    let secrets = source(data.path(), &[("ANABRANCH_MASTER_KEY", &"aB".repeat(32))]).provide(false).unwrap();
    assert_eq!(secrets.master_key, MasterKey { bytes: [0xab; 32], supplied: true });
}

#[test]
fn a_secret_file_reads_the_same_however_it_was_saved() {
    let data = tempfile::tempdir().unwrap();
    let file = data.path().join("secret.txt");
    let source = source(data.path(), &[("ANABRANCH_SECRET_KEY_FILE", file.to_str().unwrap())]);
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for saved in [
        "sésame\n".into(),
        "\u{feff}sésame \r\n".into(),
        utf16("\u{feff}sésame\r\n", u16::to_le_bytes),
        utf16("\u{feff}sésame\r\n", u16::to_be_bytes),
        utf16("sésame", u16::to_le_bytes),
    ] {
        fs::write(&file, saved).unwrap();
        assert_eq!(source.find(SecretName::SecretKey), Ok(Some(Secret::new("sésame"))));
    }
}

#[test]
fn a_wrong_secret_is_named_and_never_shown() {
    let data = tempfile::tempdir().unwrap();
    for variables in [
        &[("ANABRANCH_MASTER_KEY", "hidden")][..],
        &[("ANABRANCH_ACCESS_KEY", "hidden/key")],
        &[("ANABRANCH_SECRET_KEY", "hidden\nlines")],
        &[("ANABRANCH_ADMIN_TOKEN", " ")],
        &[("ANABRANCH_NODE_SECRET_FILE", "/no/such/file")],
        &[("ANABRANCH_NODE_SECRET", "hidden"), ("ANABRANCH_NODE_SECRET_FILE", "/no/such/file")],
    ] {
        let error = source(data.path(), variables).provide(true).unwrap_err();
        assert_eq!(error.place, variables[0].0);
        assert!(!error.problem.contains("hidden"), "{error}");
    }
}
