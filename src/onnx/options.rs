//! What a run may change about a network as it is imported.

#[derive(Default)]
pub struct Options {
    pub side: usize,
    /// If this is not the file's number of outputs, the last layer with weights is replaced.
    pub classes: Option<usize>,
    /// Whether to start from PyTorch's default initialisation, and not from the file's weights.
    pub from_scratch: bool,
    /// Whether to take the logits from before a final sigmoid.
    pub drops_sigmoid: bool,
}
