//! Networks with the weights that `tests/reference/generate.py` gives PyTorch, and their comparison
//! with it.

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::step::{Step, Tally};
use crate::base::hash::random;
use crate::nn::layers::Init;
use crate::nn::peers::Shard;
use crate::nn::weights::{map_parameters, parameters};
use crate::nn::{tensor, values};
use crate::testing::{Reference, assert_close, largest};

/// Values from -1 to 1 that follow from `name`, as `pattern` in `tests/reference/generate.py`.
pub fn pattern(name: &str, count: usize) -> Vec<f32> {
    let start = name
        .bytes()
        .fold(0_u64, |hash, byte| hash.wrapping_mul(1_000_003).wrapping_add(byte.into()));
    let value = |index: u64| {
        let x = start.wrapping_add(index).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        ((x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB) >> 40) as f32 / 8_388_608.0 - 1.0
    };
    (0..count as u64).map(value).collect()
}

/// The network that `make` builds, with each parameter's values following from its name.
pub fn network<M: Module>(make: impl FnOnce(&mut Init) -> M) -> M {
    let mut init = Init::new(random(&0), Device::flex().autodiff());
    map_parameters(make(&mut init), &mut |name, old| {
        let [rows, columns] = old.dims();
        let (centre, spread) = match name.rsplit('.').next().unwrap() {
            "gain" | "variance" => (1.0, 0.2),
            "scale" => (0.3, 0.1),
            "temperature" => (0.07, 0.0),
            "weight" => (0.0, (3.0 / rows as f32).sqrt()),
            _ => (0.0, 0.2),
        };
        let values = pattern(name, rows * columns).into_iter().map(|value| centre + spread * value);
        tensor(values.collect(), columns, &old.device())
    })
}

/// Every loss and every gradient is within 1e-4, and the same parameters have one.
pub fn compare<M: Module>(
    expected: &Reference,
    case: &str,
    samples: usize,
    mut network: M,
    loss: impl FnOnce(&mut M, &mut Step) -> Tensor<2>,
) -> M {
    let mut tally = Tally::default();
    let shard = Shard::whole(samples);
    let mut step =
        Step { random: random(&0), learning: true, tally: &mut tally, shard, progress: 0.1 };
    let gradients = loss(&mut network, &mut step).backward();

    let mut compared = 0;
    for (name, value) in tally.measures().into_iter().filter(|(name, _)| name.ends_with("loss")) {
        assert_close(&[value as f32], &expected.floats(&format!("{case}/{name}")), 1e-4);
        compared += 1;
    }

    for (name, parameter) in parameters(&network) {
        let Some(gradient) = parameter.grad(&gradients).map(values) else { continue };

        // The reference keeps two numbers of a gradient: its norm, and its product with a pattern.
        let dot =
            |other: &[f32]| gradient.iter().zip(other).map(|(a, b)| f64::from(a * b)).sum::<f64>();
        let found = [dot(&gradient).sqrt(), dot(&pattern(&format!("{name}?"), gradient.len()))];
        let wanted = expected.floats(&format!("{case}/{name}"));

        let error = largest((0..2).map(|at| (found[at] as f32 - wanted[at]).abs()));
        let tolerance = 1e-4 * f64::from(wanted[0]) + 1e-8;
        assert!(error <= tolerance, "{case}/{name}: {found:?} is not {wanted:?}");
        compared += 1;
    }

    let prefix = format!("{case}/");
    let in_reference = expected.0.tensors.keys().filter(|name| name.starts_with(&prefix)).count();
    assert!(in_reference > 0, "the reference has no case `{case}`");
    assert_eq!(compared, in_reference);
    network
}
