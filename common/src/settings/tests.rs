use std::path::Path;
use std::time::Duration;

use super::*;

const TEXT: &str = "[forward]\ndelay = \"50ms\"\n\n[[flow]]\nname = \"a\"\n\n[[flow]]\nname = \"b\"\nhops = [2, 3]\ntrace = \"t\"\n";

fn read(text: &str, assignments: &[&str]) -> std::result::Result<Json, String> {
    let run = || {
        let mut tree = Tree::parse(text, Path::new("cases/s.toml"))?;
        assignments.iter().try_for_each(|a| tree.assign(a))?;
        Settings::read(&tree, |s| {
            s.table("forward", |s| s.get("delay", Duration::ZERO))?;
            s.tables("flow", |s| {
                s.optional::<String>("name")?;
                s.list::<u32>("hops")?;
                s.path("trace")?;
                s.within("fps", 30u32, 1..=240)
            })
        })
    };
    run().map(|(_, json)| json).map_err(|e| e.to_string())
}

#[test]
fn resolves_defaults_overrides_and_paths() {
    let json = read(
        TEXT,
        &["flow.b.fps=25", "forward.delay=0.1s", "flow.1.hops=[1]"],
    )
    .unwrap();
    let expected = serde_json::json!({
        "forward": {"delay": "100ms"},
        "flow": [
            {"name": "a", "hops": [1], "fps": 30},
            {"name": "b", "hops": [2, 3], "trace": "cases/t", "fps": 25},
        ],
    });
    assert_eq!(json, expected);
}

#[test]
fn errors_name_the_place_and_the_cause() {
    let error = |text: &str, assignments: &[&str]| read(text, assignments).unwrap_err();
    assert_eq!(
        error(&TEXT.replace("hops", "hosp"), &[]),
        "cases/s.toml:9: unknown key `hosp`; the nearest known key is `hops`"
    );
    assert_eq!(
        error(TEXT, &["flow.a.fps=0"]),
        "--set flow.a.fps=0: fps: 0 is outside 1 to 240"
    );
    assert_eq!(
        error(TEXT, &["flow.c.fps=1"]),
        "--set flow.c.fps=1: there is no flow `c`, only a, b"
    );
    assert!(error("\n\nx = = 1", &[]).starts_with("cases/s.toml:3: "));
}
