//! E²Mo (Yin et al. 2026): a mixture-of-modality-experts transformer over EEG and eye movements.
//!
//! - A token is one second of one channel. Electrodes are embedded by name, so caps may differ.
//! - Attention is shared. Each modality has its own MLP, and the top blocks a joint one for pairs.
//! - A batch holds windows of one shape, so attention needs no mask.
//! - The last block runs its MLP only for the tokens that a loss or a prediction reads.
//! - One dial, [`architecture::Size`], sets every dimension.
//!
//! | File | What it has |
//! |---|---|
//! | `architecture` | the sizes, and all else that a network's shape depends on |
//! | `input` | windows to patches, each with its spectrum or velocity |
//! | `electrodes` | each electrode's embedding, and how a new one starts from its place |
//! | `transformer` | the blocks and their experts |
//! | `backbone` | patch encoders and embeddings in front of the transformer (Figure 3b) |
//! | `codebook`, `tokenizer` | step 1: discrete codes for patches (Figure 3a, equations 1 and 2) |
//! | `pretrainer` | step 2: masked modelling, contrast and matching (equations 3 and 4) |
//! | `recording_contrast` | a fourth objective, of our own |
//! | `classifier` | step 3: fine-tuning |
//! | `stages/` | the settings of those steps, and all reading and storing |
//!
//! `docs/e2mo.md` lists the departures from the paper.

pub mod architecture;
pub mod backbone;
pub mod classifier;
mod codebook;
mod electrodes;
pub mod input;
pub mod pretrainer;
mod recording_contrast;
mod stages;
#[cfg(test)]
mod tests;
pub mod tokenizer;
mod transformer;

pub use self::stages::embeddings::Embeddings;
pub use self::stages::model::E2mo;
pub use self::stages::pretrain::Pretrain;
pub use self::stages::tokenizer::Tokenizer;
