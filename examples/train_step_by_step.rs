//! Trains a small perceptron on generated images, in the format that the first argument names.

use flextrain::{Error, Event, Monitor, Settings, Trainer};

fn main() -> flextrain::Result<()> {
    let format = std::env::args().nth(1).unwrap_or("flex16+5".into());
    let settings = Settings::new()
        .with("model", "mlp")
        .with("mlp.hidden", 16)
        .with("format", format)
        .with("data", "synthetic")
        .with("batch_size", 32)
        .with("eval_limit", 256)
        .with("max_steps", 60);
    // The library prints nothing by itself.
    let monitor = Monitor::new(|event| match event {
        Event::Note(text) | Event::Warning { text, .. } => eprintln!("{text}"),
        _ => {}
    });

    let mut trainer = Trainer::new(settings, &monitor)?;
    while !trainer.is_over() {
        let step = match trainer.step() {
            Ok(step) => step,
            // For a format under test, this is an answer.
            Err(Error::Diverged(cause)) => {
                println!("{cause}");
                break;
            }
            Err(error) => return Err(error),
        };
        if step.step % 20 == 0
            && let Some(loss) = step.loss
            && let Some(error) = trainer.evaluate()?.top1_error
        {
            println!("step {}: loss {loss:.3}, validation error {:.1}%", step.step, 100.0 * error);
        }
    }
    Ok(())
}
