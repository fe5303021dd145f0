//! Tables as a spreadsheet saves them, and damaged.

use rtpbed_analysis::Input;
use serde_json::json;

use crate::support::{Files, analyse, expect, log, mentions, refusal, steady};

const CONTROLLER: &str = "flows/v/controller.csv";
const CLEAN: &str = "time_s,target_bps,rtt_ms\n1700000000.5,100,\n1700000001.5,300,80.5\n";

#[test]
fn a_table_from_a_spreadsheet_is_the_same_table() {
    let files = Files::simple_run(|_| Some(50));
    for text in [
        CLEAN.to_owned(),
        CLEAN.to_uppercase().replace(',', " , "),
        CLEAN.replace(',', ";").replace('.', ","),
        CLEAN.replace(',', "\t").replace('\n', "\r\n \r\n"),
        format!(
            "# saved\n\"{}\"\n,,\n",
            CLEAN.trim().replace(',', "\",\"").replace('\n', "\"\n\"")
        ),
        "RTT ms,Target bps,Time s\n,100,1700000000.5\n80.5,300,1.700000001500E+09\n".into(),
        CLEAN.replace("rtt_ms", "RTT_ms"),
        CLEAN.replace("\n17", "\n# a 5\" disk\n17"),
        "time_s;target_bps;rtt_ms\n1700000000,5;100;\n1700000001;300;80,5\n".into(),
    ] {
        files.write(CONTROLLER, text);
        expect(
            &files.analysis().json(),
            json!({"flows.0.target_rate_bps.mean": 200, "flows.0.rtt_ms.mean": 80.5, "warnings": []}),
        );
    }
}

#[test]
fn a_damaged_table_is_named_with_its_line() {
    let files = Files::simple_run(|_| Some(50));
    for (good, bad, cause) in [
        (
            "time_s",
            "t",
            "controller.csv:1: expected a header that has the column `time_s`",
        ),
        (",300", ",\"300", "controller.csv:3: a quote is not closed"),
        (
            ",\n",
            ",\n\n\n1\n",
            "controller.csv:5: expected 3 fields, but found 1",
        ),
        (
            "1700000001.5",
            "#REF!",
            "controller.csv:3: `#REF!` is not a time",
        ),
    ] {
        files.write(CONTROLLER, CLEAN.replacen(good, bad, 1));
        mentions(refusal(&files.folder()), cause);
    }
    for row in ["1700000001;150,000", "1700000001,5;150.000"] {
        files.write(CONTROLLER, format!("time_s;target_bps\n{row}\n"));
        mentions(refusal(&files.folder()), "thousands set apart");
    }
    files.write(CONTROLLER, "");
    mentions(
        &files.analysis().json()["warnings"],
        "the table has no rows",
    );
    let row = (0, "00000001,many,pli".into());
    files.table("flows/v/feedback.csv", "ssrc,ip_bytes,contents", [row]);
    mentions(refusal(&files.folder()), "feedback.csv:2: ip_bytes: `many`");
}

#[test]
fn a_cell_in_quotes_may_have_several_lines() {
    let files = Files::simple_run(|_| Some(50));
    let row = (500, "circuit_breaker,\"one,\n\"\"two\"\"\"".into());
    files.table("flows/v/events.csv", "event,detail", [row]);
    expect(
        &files.analysis().json(),
        json!({"flows.0.circuit_breaker_trips": 1}),
    );
}

#[test]
fn the_header_of_a_file_of_capacities_gives_its_order_and_units() {
    let files = Files::new();
    for text in [
        "0 1000000\n4 500kbit\n",
        "A title\ntime_s,bps\n0e0,1e6\n4e0,5e5\n",
        "Rate (Mbit/s);Time (ms)\n1;0\n0.5;4000\n",
        "Link D, uplink\n0,1000000 # at first\n4,500000\n",
        "Capacity timeline\n0,1000000\n4,500000\n",
        "time_ms,rate_kbps # uplink, LTE\n0,1000\n4000,500\n",
        "time_ms;rate\n0;1000000\n4000,000;500000\n",
        "rate;time\nMbps;s\n1;0\n0,5;4\n",
        "time_ns,rate_kbps\n0,1000\n4000000000,500\n",
    ] {
        let input = Input {
            capacity: Some(files.write("capacity", text).display().to_string()),
            ..files.received(log(&steady(1, 100, 10)))
        };
        expect(
            &analyse(&input),
            json!({"links.0.capacity_bps.max": 1e6, "links.0.capacity_bps.min": 5e5, "phases.1.from_s": 4}),
        );
    }
}

#[test]
fn a_file_of_capacities_that_may_be_misread_is_not_read_in_silence() {
    let files = Files::new();
    let input = |text: &str| Input {
        capacity: Some(files.write("capacity", text).display().to_string()),
        ..files.received(log(&steady(1, 100, 10)))
    };
    mentions(
        &analyse(&input("time,rate x1000\n0,1000\n"))["warnings"],
        "capacity:1: this line is not fully understood",
    );
    mentions(
        refusal(&input("0;900.000\n4,5;500.000\n")),
        "capacity:2: `500.000` may have",
    );
}
