use super::*;

const CAPACITY: Hints<'_> = Hints {
    purpose: Purpose::Capacity,
    unit: None,
    column: None,
};
const LINK: Hints<'_> = Hints {
    purpose: Purpose::Link,
    ..CAPACITY
};

fn saved(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), text).unwrap();
    file
}

fn read_with(text: &str, hints: Hints<'_>) -> Result<(Steps, String), String> {
    let mut warnings = Vec::new();
    match read_bandwidth(saved(text).path(), hints, &mut warnings).map_err(|e| e.to_string())? {
        Bandwidth::Steps(steps) => Ok((steps, warnings.concat())),
        other => panic!("{other:?}"),
    }
}

/// The steps in seconds and bit/s, and the warnings.
fn read_text(text: &str) -> Result<(Vec<(f64, f64)>, String), String> {
    let (trace, warnings) = read_with(text, CAPACITY)?;
    let plain = |step: &Step| {
        (
            step.time.seconds_since(Timestamp::default()),
            step.rate.bps(),
        )
    };
    Ok((trace.steps.iter().map(plain).collect(), warnings))
}

#[test]
fn further_columns_are_left_out() {
    for (text, warning) in [
        ("0 1000000 50\n4 500000 80\n", "only the first two"),
        ("0,1000000,good\n4,500000\n", ""),
        (
            "Time (s),Rate (kbit/s),Note\n0,1000,\n4,500,in a tunnel\n",
            "",
        ),
        ("delay_ms,rate_kbps,time_s\n50,1000,0\n100,500,4\n", ""),
        ("t,loss_rate,rate\n0,0,1000000\n4,0.1,500000\n", ""),
        (",time,rate\n0,0,1000000\n1,4,500000\n", ""),
        ("time,delay,rate\nms,ms,kbps\n0,5,1000\n4000,5,500\n", ""),
        (
            "t,send_rate,capacity_mbps\n0,0,1\n4,0.1,0.5\n",
            "`capacity_mbps` is read",
        ),
    ] {
        let (steps, said) = read_text(text).unwrap();
        assert_eq!(steps, [(0.0, 1e6), (4.0, 5e5)], "{text}");
        assert!(
            said.contains(warning) && said.is_empty() == warning.is_empty(),
            "{text}: {said}"
        );
    }
}

#[test]
fn the_rest_of_a_value_is_no_third_column() {
    for (text, cause) in [
        ("0,1,000,000\n", ":1: a number may be split"),
        ("0 500 000\n", ":1: a number may be split"),
        ("0,1000000\n4,5,500000\n", ":2: a number may be split"),
        (
            "0 1 mbit\n",
            ":1: write the rate and its unit as one field: `1mbit`",
        ),
        ("0,1000000,7\n4,,7\n", ":2: expected 2 fields"),
        (
            "time,rate,loss\n0,900,0\n4,1,000,0\n",
            ":3: the row has more than",
        ),
    ] {
        let error = read_text(text).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn a_value_holds_until_the_next_time_and_of_equal_times_the_last_counts() {
    // 1 s at 1, 2 s at 4, and 2 s at 3 Mbit/s.
    for text in [
        "0 1mbit\n1 9mbit\n1 4mbit\n3 3mbit\n",
        "Route 7, 2 March\r\ntime;Mbit/s\r\n10,5;1\r\n11,5;4,0\r\n13,5;3\r\n",
        "Timestamp,Speed,rate_mbps\n2024.02.29_23.59.59,30,1\n2024.03.01_00.00.00,31,4\n2024.03.01_00.00.02,30,3\n",
        "time,mbps\n2026-03-29T01:59:59.5+01:00,1\n2026-03-29T03:00:00.5+02:00,4\n2026-03-29T01:00:02.500Z,3\n",
        "time,mbps\n09:15:59,1\n09:16:00,4\n09:16:02,3\n",
        r#"{"uplink":{"trace_pattern":[{"duration":1000,"capacity":1000},{"duration":4000,"capacity":3500}]}}"#,
        r#"{"intervals":[{"sum":{"start":0,"end":9,"bits_per_second":1,"omitted":true}},{"sum":{"start":0,"end":5,"bits_per_second":3e6}}]}"#,
    ] {
        let (trace, _) = read_with(text, LINK).unwrap();
        assert_eq!(
            (trace.mean().bps(), trace.length().as_secs_f64()),
            (3e6, 5.0),
            "{text}"
        );
    }
}

#[test]
fn a_link_asks_for_a_unit_or_a_column_that_cannot_be_known() {
    let kbit = Hints {
        unit: Some(Bitrate::from_kbps(1.0)),
        ..LINK
    };
    let drive = "Timestamp,Speed,DL_bitrate,UL_bitrate\n0,31,2400,60\n1,31,1600,40\n";
    for (text, hints, cause) in [
        (
            "0 0\n1 3.2\n",
            LINK,
            ":2: the rate `3.2` has no unit; set trace_unit",
        ),
        (
            drive,
            kbit,
            "set trace_column to one of `DL_bitrate`, `UL_bitrate`",
        ),
        (
            "0 50 2000\n1 60 2000\n",
            kbit,
            "set trace_column to the place",
        ),
        (
            drive,
            Hints {
                column: Some("down"),
                ..kbit
            },
            "no column is called `down`",
        ),
    ] {
        let error = read_with(text, hints).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    for (text, column) in [
        (drive, "dl_bitrate"),
        (drive, "3"),
        ("0 50 2000\n1 60 2000\n", "3"),
        ("x,y,t\n7,2000,0\n7,2000,1\n", "y"),
    ] {
        let (trace, _) = read_with(
            text,
            Hints {
                column: Some(column),
                ..kbit
            },
        )
        .unwrap();
        assert_eq!(trace.mean().bps(), 2e6, "{text}");
    }
}

#[test]
fn a_column_is_not_taken_for_what_its_name_denies() {
    for (text, column, expected) in [
        (
            "time,DL_kbps\n0,5\n1,6\n",
            Some("UL_kbps"),
            "no column is called",
        ),
        ("1.5 0\n2.5 1\n", Some("1"), "holds the times"),
        ("rate_kbps\n1200\n1500\n", None, "add a column of times"),
        (
            "duration_s,rate_mbps\n1,5\n2,6\n",
            None,
            "`duration_s` is not the time",
        ),
        (
            "sample,rtt_ms,rate_mbps\n1,20,5\n2,30,6\n",
            None,
            "`rtt_ms` is not the time",
        ),
    ] {
        let error = read_with(text, Hints { column, ..LINK }).unwrap_err();
        assert!(error.contains(expected), "{text}: {error}");
    }
    let (hours, _) = read_with("time_h,rate_mbps\n0,5\n1,6\n", LINK).unwrap();
    assert_eq!(hours.length(), Duration::from_secs(7_200));
}

#[test]
fn bare_capacities_are_bits_unless_their_mean_is_under_a_kilobit() {
    assert_eq!(
        read_text("0 900\n1 1100\n").unwrap().0,
        [(0.0, 900.0), (1.0, 1100.0)]
    );
    assert!(
        read_text("0 900\n1 1000\n")
            .unwrap_err()
            .contains("give --capacity-unit")
    );
}

#[test]
fn an_impossible_trace_is_named_with_its_line() {
    let segment = |keys: &str| {
        format!(
            "{{\"uplink\":{{\"trace_pattern\":[\n{{\"duration\":9,\"capacity\":0}},\n{{{keys}}}]}}}}"
        )
    };
    for (text, cause) in [
        ("# nothing\ntime,kbps\n", ":2: the trace is empty"),
        (
            "time,kbps\n0,0\n1,0\n",
            ":2: every rate from here on is zero",
        ),
        ("time,kbps\n0,5\n2,5\n1,5\n", ":4: the time is earlier"),
        (
            "time,kbps\n0,2.400\n1,900\n",
            ":2: `2.400` may have its thousands",
        ),
        ("time,kbps\n0,-5\n", ":2: `-5` is not a rate"),
        (
            "time,kbps\n03/02/2026 09:15:00,5\n",
            ":2: `03/02/2026 09:15:00`: write a date with its year first",
        ),
        ("time,kbps\n2026-02-29 09:15:00,5\n", "is not a date"),
        (
            &segment("\"duration\":-1,\"capacity\":5"),
            ":3: duration is -1",
        ),
        (
            &segment("\"duration\":1,\"capacity\":5,\"loss\":2"),
            ":3: loss is 2",
        ),
        (
            &segment("\"duration\":1,\"capacity\":0"),
            ":2: every rate from here on is zero",
        ),
        ("{\"intervals\":[]}", ":1: the trace is empty"),
        ("{}", "OpenNetLab's"),
    ] {
        let error = read_with(text, LINK).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn delays_are_one_way_milliseconds_unless_a_header_says_otherwise() {
    for text in [
        "7\n11\n",
        "delay (us)\r\n7000\r\n11000\r\n",
        "5 7\n5.01 11ms\n",
        "rtt_ms;time_ms\n14;0\n22,0;10\n",
    ] {
        let delays = read_delays(saved(text).path(), Duration::from_millis(10)).unwrap();
        assert_eq!(
            (delays.steps.show(), delays.length.show()),
            ("7ms, 11ms@10ms".into(), "20ms".into()),
            "{text}"
        );
    }
    for (text, cause) in [
        ("7,5\n8,1\n", ":1: this may be one delay"),
        ("7\n-1\n", ":2: `-1` is not"),
        ("70000\n", "at most 60s"),
    ] {
        let error = read_delays(saved(text).path(), Duration::from_millis(10)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
