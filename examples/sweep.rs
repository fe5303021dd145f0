//! A sweep of loss rates over three controllers in virtual time. It writes no file: `cargo run --release --example sweep`.

use rtpbed::{Error, RunOptions, Scenario};

fn main() -> Result<(), Error> {
    println!("controller  loss  kbit/s  queuing p95 ms");
    for controller in ["nada", "gcc", "scream"] {
        for loss in ["0%", "1%", "5%"] {
            let mut scenario = Scenario::open("rfc8867-5.1")?;
            scenario
                .set_controller(controller)?
                .set("forward.loss", loss)?;
            let summary = scenario.run(&RunOptions::default())?;
            let video = summary.flow("video");
            if let Some((rate, queuing)) =
                video.and_then(|flow| flow.receive_rate_bps.zip(flow.queuing_delay_ms))
            {
                println!(
                    "{controller:<10} {loss:>5} {:7.0} {:15.1}",
                    rate.mean / 1e3,
                    queuing.p95
                );
            }
        }
    }
    Ok(())
}
