//! The three matrix products of a layer with weights. Every one of them reaches the engine through here.

use anyhow::Result;

use crate::engine::{Engine, Epilogue, KernelOutput, QTensor, Window};

/// How a layer multiplies. Operands go to the engine as they are stored, and it sums flex products exactly.
#[derive(Clone, Copy)]
pub struct Product {
    pub window: Window,
    /// A deconvolution is the input gradient of a convolution with the same filter, and the reverse.
    pub is_transposed: bool,
}

impl Product {
    /// The layer's output.
    pub fn forward(
        self,
        engine: &dyn Engine,
        x: &QTensor,
        filter: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        if self.is_transposed {
            engine.conv_input_gradient(
                x,
                filter,
                self.window,
                self.window.input(size_of_images(x)?),
                epilogue,
            )
        } else {
            engine.conv(x, filter, self.window, epilogue)
        }
    }

    /// The delta of the input `x`, of which only the shape is read.
    pub fn input_gradient(
        self,
        engine: &dyn Engine,
        x: &QTensor,
        delta: &QTensor,
        filter: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        if self.is_transposed {
            engine.conv(delta, filter, self.window, epilogue)
        } else {
            engine.conv_input_gradient(delta, filter, self.window, size_of_images(x)?, epilogue)
        }
    }

    /// The filter's gradient, summed over the batch.
    pub fn filter_gradient(
        self,
        engine: &dyn Engine,
        x: &QTensor,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        if self.is_transposed {
            engine.conv_filter_gradient(delta, x, self.window, epilogue)
        } else {
            engine.conv_filter_gradient(x, delta, self.window, epilogue)
        }
    }
}

fn size_of_images(x: &QTensor) -> Result<[usize; 2]> {
    let [_, height, width, _] = x.shape()?;
    Ok([height, width])
}
