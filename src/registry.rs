//! The one list of stage kinds and models. Nothing else imports a folder of `models/`, so removing
//! a paper is deleting its folder and its lines here.

use std::sync::LazyLock;

use crate::catalog::scan::Scanner;
use crate::engine::registry::Registry;
use crate::stages;

/// One folder per paper or baseline: its networks and losses, and beside them its own stages and
/// settings. None imports another.
#[path = "models"]
pub mod models {
    pub mod e2mo;
    pub mod eegnet;
    pub mod elpg_dtfs;
    pub mod external;
    pub mod interview_transformer;
    pub mod logistic;
    pub mod mddnet;
    pub mod spectrogram_fusion;
}

pub static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
    let mut registry = Registry::default();
    registry.worker::<Scanner>();

    registry.stage::<stages::windows::Windows>("windows");
    registry.stage::<stages::features::Features>("features");
    registry.stage::<stages::eye_events::EyeEvents>("eye_events");
    registry.stage::<stages::spectrogram::Spectrogram>("spectrogram");
    registry.stage::<stages::sql::Sql>("sql");
    registry.stage::<stages::train::Train>("train");
    registry.stage::<stages::score::Score>("score");
    registry.stage::<stages::calibrate::Calibrate>("calibrate");
    registry.stage::<stages::compare::Compare>("compare");

    registry.model::<models::logistic::Logistic>("logistic");
    registry.model::<models::logistic::Linear>("linear");

    registry.model::<models::external::External>("external");

    registry.model::<models::eegnet::Eegnet>("eegnet");

    registry.stage::<models::e2mo::Tokenizer>("tokenizer");
    registry.stage::<models::e2mo::Pretrain>("pretrain");
    registry.stage::<models::e2mo::Embeddings>("embeddings");
    registry.model::<models::e2mo::E2mo>("e2mo");

    registry.model::<models::mddnet::Mddnet>("mddnet");

    registry.model::<models::elpg_dtfs::ElpgDtfs>("elpg_dtfs");

    registry.stage::<models::spectrogram_fusion::Densenet>("densenet");
    registry.model::<models::spectrogram_fusion::SpectrogramFusion>("spectrogram_fusion");

    registry.stage::<models::interview_transformer::Ftsm>("ftsm");
    registry.model::<models::interview_transformer::Interview>("interview_transformer");

    registry
});
