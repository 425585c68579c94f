use burn::tensor::Device;

use super::*;
use crate::nn::kernels::loss::CrossEntropy;
use crate::testing::reference;
use crate::training::testing::{compare, network, pattern};

#[test]
fn losses_and_gradients_match_pytorch_for_all_modalities_and_for_some() {
    let config = Config {
        patch: 3,
        rows: 2,
        frames: 6,
        tokens: 4,
        width: 8,
        heads: 2,
        blocks: 1,
        cross_attention: true,
        reach: 2,
        dropout: 0.0,
        channels: 4,
        audio: true,
        vocabulary: 7,
        sentence: None,
    };
    let matrix = |name: &str, rows: usize, columns: usize| {
        Some(tensor(pattern(name, rows * columns), columns, &Device::flex()))
    };
    let ids: Vec<u32> =
        pattern("text", 5 * 4).into_iter().map(|value| (3.5 * (value + 1.0)) as u32).collect();
    let text = Some(Words::Ids(ids.chunks(4).map(<[u32]>::to_vec).collect()));
    let all = Input {
        windows: 5,
        eeg: matrix("eeg", 5 * 4, 6 * BANDS),
        audio: matrix("audio", 5 * 6, 2 * 9 + CONTOURS * 3),
        text,
        together: true,
    };

    for (case, input) in [
        ("interview", all.clone()),
        ("interview_speech", Input { eeg: None, ..all.clone() }),
        ("interview_mute", Input { audio: None, ..all }),
    ] {
        let transformer = network(|init| InterviewTransformer::new(&config, init));
        compare(&reference("speech"), case, 5, transformer, |network, step| {
            let output = network.forward(&input, Some(&[0, 2, 4, 1, 3]), step);
            let loss = CrossEntropy::new([0, 1, 1, 0, 1]).apply([output.logits]);
            let loss = step.term("label_loss", loss);
            match output.synchronisation_loss {
                Some(synchronisation_loss) => loss + synchronisation_loss,
                None => loss,
            }
        });
    }
}
