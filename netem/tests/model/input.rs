//! Links that cannot be, and what is said about them.

use crate::support::try_topology;

#[test]
fn an_impossible_link_is_named_with_its_line() {
    let cases = [
        (
            "rate='1mbit'; trace='x'",
            "3: trace: give a rate or a trace",
        ),
        ("aqm='codel'", "2: aqm: no queue forms without a rate"),
        ("rate='1mbit'; aqm='cake'", "3: aqm: `cake` is not one of"),
        (
            "rate='1mbit'; aqm='red'; target='5ms'",
            "4: target: the aqm `red` has no such",
        ),
        (
            "rate='1mbit'; ecn=true",
            "3: ecn: the aqm `droptail` has no such",
        ),
        (
            "rate='1mbit'; aqm='red'; red_min='290ms'",
            "4: red_min: red_min (290ms) must be below",
        ),
        (
            "rate='1mbit'; aqm='red'; red_max='10KB'",
            "4: red_max: red_min (75ms) must be below",
        ),
        (
            "rate='1mbit'; aqm='dualpi2'; ecn=false",
            "4: ecn: dualpi2 cannot",
        ),
        ("queue='0ms'", "2: queue: `0ms`: a queue is above zero"),
        ("queue='300'", "2: queue: `300` is not a queue length"),
        ("delay='1ms, 2min@5s'", "2: delay: a delay is at most 60s"),
        (
            "loss='1%'; gilbert_elliott='1%, 2%'",
            "3: gilbert_elliott: give only one",
        ),
        (
            "gilbert_elliott='1%'",
            "2: gilbert_elliott: expected two to four",
        ),
        (
            "policer={rate='1mbit', burst='1KB'}",
            "2: burst: 1KB is outside 1500B",
        ),
        ("policer={burst='9KB'}", "2: rate: a policer needs one"),
        ("[wifi]; mcs=32", "3: mcs: `32` is not an MCS index"),
        (
            "[wifi]; [[flow]]; wifi.mcs='7, -1@5s'",
            "4: mcs: `-1` is not an MCS index",
        ),
        (
            "rate='1mbit'; [wifi]",
            "2: rate: a Wi-Fi hop's capacity follows",
        ),
        (
            "rate='1mbit'; aqm='red'; queue='1s, 2s@5s'",
            "4: queue: RED's thresholds are fixed",
        ),
        (
            "gilbert_elliott='1%, 9%, 2%, 9%@5s'",
            "2: gilbert_elliott: a schedule starts",
        ),
        (
            "jitter='rbpdv'; jitter_std='1ms, 1s@5s'",
            "3: jitter_std: 1s is outside",
        ),
        ("trace_offset='any'", "2: trace_offset: `any` is not a time"),
        ("jitter='5ms'", "2: jitter: `5ms` is not one of"),
        (
            "[[flow]]; access_queue='5p'",
            "3: access_queue: no queue forms",
        ),
    ];
    for (keys, expected) in cases {
        let error = try_topology(&format!("[forward];{keys}"))
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with(&format!("test.toml:{expected}")),
            "{error}"
        );
    }
}

#[test]
fn a_damaged_trace_is_named_with_its_line() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("bad");
    let cases = [
        ("trace", "1\n5\n4\n", ":3: times must not fall"),
        ("trace", "1\n2.5\n", ":2: `2.5` is not a whole number"),
        ("trace", "0\n0\n", ":2: the trace must last"),
        ("trace", "# nothing\n", ":1: the trace is empty"),
        ("trace", "1\n#REF!\n3\n", ":2: `#REF!` is not a whole"),
        ("loss_trace", "0\n2\n", ":2: `2` is not 0"),
        ("loss_trace", "0\n1%\n", ":2: `1%` is not 0"),
    ];
    for (key, text, expected) in cases {
        std::fs::write(&path, text).unwrap();
        let error = try_topology(&format!("[forward];{key}='{}'", path.display())).unwrap_err();
        assert!(
            error.to_string().contains(&format!("bad{expected}")),
            "{error}"
        );
    }
}

#[test]
fn a_trace_from_a_spreadsheet_or_numpy_is_the_same_trace() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("trace");
    for key in ["trace", "loss_trace"] {
        let read = |text: &str| {
            std::fs::write(&path, text).unwrap();
            let topology = try_topology(&format!("[forward];{key}='{}'", path.display()));
            topology.unwrap().hops
        };
        for saved in ["\"0\"\n\"1\"\n", "0;\n;\n1;\n", "0.0\n1.000e+00\n"] {
            assert_eq!(read(saved), read("0\n1\n"), "{saved}");
        }
    }
}
