//! Casts a tensor to three formats, follows Autoflex through a few writes, and takes a product in two accumulators.

use flextrain::{Matrix, Multiplier, Role, Scales, Settings, Site};

fn main() -> flextrain::Result<()> {
    let tensor = [0.1, -0.75, 2.5, 6.2];
    for name in ["float8_e4m3fn", "flex8+5", "mxfp4"] {
        let stored = flextrain::cast(&tensor, name.parse()?)?;
        println!(
            "{name}: values {:?}, patterns {:02x?}, {:?}",
            stored.values,
            stored.patterns(),
            stored.scales
        );
    }

    // A site predicts each tensor's scale from the earlier ones, so a sudden rise overflows.
    let mut site = Site::new(Settings::new().with("format", "flex16+5"), Role::Activation)?;
    for value in [1.0, 1.5, 40.0, 40.0, 40.0] {
        let stored = site.store(&[value])?;
        if let Scales::Tensor { exponent: Some(exponent), .. } = stored.scales {
            println!("{value} is stored as {} with e = {exponent}", stored.values[0]);
        }
    }

    // Past 2048, float16 no longer counts in ones.
    let row = Matrix::new(1, 3000, vec![1.0; 3000])?;
    let column = Matrix::new(3000, 1, vec![1.0; 3000])?;
    for accumulator in ["float32", "float16"] {
        let settings = Settings::new().with("format", "float16").with("products.accumulator", accumulator);
        let product = Multiplier::new(settings)?.multiply(row.clone(), column.clone(), None)?;
        println!("3000 ones, summed in {accumulator}: {}", product.matrix.values()[0]);
    }
    Ok(())
}
