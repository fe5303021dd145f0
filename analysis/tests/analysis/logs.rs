//! Logs as people save them, as other programs write them, and damaged.

use rtpbed_analysis::Input;
use serde_json::json;

use crate::support::{Files, analyse, data, expect, gzip, log, mentions, refusal, steady};

#[test]
fn every_spelling_is_exported_as_the_same_clean_log() {
    let clean = log(&steady(0xab12, 1_200, 1));
    let utf16 = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let texts = [
        clean.replace('\t', "  "),
        clean.replace('\t', " ").replace('.', ","),
        clean.replace('\n', " # a packet\n"),
        clean.replace('\t', ", ").replace('\n', "\r"),
        clean.replace('\t', ";").replace('.', ","),
        clean.replace("0000ab12", "0XAB12").replace('\n', "\n\n"),
        format!(
            "# a comment\ntime\tpt\tssrc\tseq\tts\tm\tbytes\n{}",
            clean.trim_end()
        ),
        clean
            .replace("000\t96\t0000ab12", "\t96\t43794")
            .replace('.', "")
            .replace("\t0\t1200", "\tfalse\t1200"),
    ];
    let binary = [
        gzip(clean.as_bytes()),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for content in texts.map(String::into_bytes).into_iter().chain(binary) {
        let files = Files::new();
        files
            .received(&content)
            .write_logs(&files.path(""))
            .unwrap();
        assert_eq!(files.read("received.log"), clean);
    }
}

#[test]
fn only_a_cut_last_line_is_forgiven() {
    let (files, clean) = (Files::new(), log(&steady(1, 1_200, 1)));
    for cut in [2, 5, 20] {
        let found = analyse(&files.received(&clean[..clean.len() - cut]));
        expect(&found, json!({"flows.0.packets_received": 99}));
        mentions(&found["warnings"], "in:100: the last line is cut short");
    }
    for (good, bad, cause) in [
        (
            "\t2\t1800",
            "\t65536\t1800",
            "in:3: `65536` is not a sequence number",
        ),
        (
            "\t2\t1800",
            "\t2\t18a0",
            "in:3: `18a0` is not an RTP timestamp",
        ),
        ("\t2\t1800", "", "in:3: expected 7 fields"),
        (
            "1700000000.020",
            "2700000000.020",
            "in:3: the time 2700000000.020000 is more than 7 days",
        ),
        ("1700000000.000000", "n/a", "in:1: `n/a` is not a time"),
        ("1700000000.020000", "#REF!", "in:3: `#REF!` is not a time"),
        ("1700000000.020", "NaN", "in:3: `NaN000` is not a time"),
    ] {
        mentions(
            refusal(&files.received(clean.replacen(good, bad, 1))),
            cause,
        );
    }
    mentions(
        refusal(&files.received("not a log\n")),
        "in:1: expected 7 fields",
    );
}

#[test]
fn a_size_with_its_thousands_set_apart_is_not_read_as_1() {
    let (files, clean) = (Files::new(), log(&steady(1, 1_200, 1)));
    for (separator, size) in [(" ", "1,200"), (",", "\"1,200\""), (" ", "1\u{a0}200")] {
        let text = clean.replace("\t1200", &format!("\t{size}"));
        let text = text.replace('\t', separator);
        mentions(refusal(&files.received(text)), "200` is not a payload size");
    }
}

#[test]
fn times_that_go_back_are_named() {
    let (files, clean) = (Files::new(), log(&steady(1, 1_200, 1)));
    expect(&analyse(&files.received(&clean)), json!({"warnings": []}));
    // As "%d.%d" prints them: 90 ms reads as 0.9 s, and 100 ms follows it.
    let unpadded = analyse(&files.received(clean.replace(".0", ".")));
    mentions(&unpadded["warnings"], "go back by up to 800ms");
}

#[test]
fn known_values_of_other_programs_logs() {
    let Some(data) = data("") else { return };
    let pair = |sent: &str, received: &str| Input {
        sent: Some(data.join(sent)),
        received: Some(data.join(received)),
        ..Input::default()
    };
    let mean =
        |found: &serde_json::Value| format!("{:.3}", found["delay_ms"]["mean"].as_f64().unwrap());
    let evalvid = &analyse(&pair("evalvid/sd_a01", "evalvid/rd_a01"))["flows"][0];
    expect(
        evalvid,
        json!({"packets_sent": 2_106, "packets_received": 2_097, "delay_ms.min": 2.3, "delay_ms.max": 61.8}),
    );
    assert_eq!(mean(evalvid), "15.431");

    let pion = analyse(&Input {
        capacity: data
            .join("rtplogs/pion-gcc/leftrouter.log")
            .to_str()
            .map(Into::into),
        ..pair(
            "rtplogs/pion-gcc/rtp_out.log",
            "rtplogs/pion-gcc/rtp_in.log",
        )
    });
    expect(
        &pion["flows"][0],
        json!({
            "packets_sent": 13_763, "packets_received": 13_067, "bytes_sent": 14_705_472, "bytes_received": 13_916_031,
            "delay_ms.min": 49, "delay_ms.p50": 135, "delay_ms.max": 1_276,
            // The receiver's log has the packets from 50 to 13,754 of 0 to 13,762.
            "packets_unobserved": 58, "packets_lost": 638,
        }),
    );
    assert_eq!(mean(&pion["flows"][0]), "183.183");
    expect(
        &pion,
        json!({"links.0.capacity_bps.max": 2.5e6, "phases.1.from_s": 39.022}),
    );

    let files = Files::new();
    let conmon = Input {
        paths: vec![data.join("rtplogs/conmon/rtp_1389021895_105_4f8e0e4a.txt")],
        ..Input::default()
    };
    assert_eq!(analyse(&conmon)["flows"].as_array().unwrap().len(), 1);
    conmon.write_logs(&files.path("")).unwrap();
    mentions(
        files.read("received.log"),
        &format!("\t4f8e0e4a\t49826\t{}\t", 0xe25f_eea9u32),
    );
}
