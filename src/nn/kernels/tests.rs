//! Every fused kernel against its plain form, on shapes that fill no register or tile evenly.

use burn::tensor::{Device, Tensor};

use super::*;
use crate::nn::{tensor, values};
use crate::testing::{assert_close, noise};

fn random([rows, columns]: [usize; 2], seed: usize) -> Tensor<2> {
    tensor(noise(rows * columns, seed as u64), columns, &Device::flex())
}

/// The fused and the plain form give the same values and gradients, and the fused values are the
/// same with and without learning.
fn agree_on<K: Kernel<N> + Clone, const N: usize>(kernel: &K, inputs: &[Tensor<2>; N]) {
    agree_within(kernel, inputs, [2e-5, 1e-4]);
}

/// [`agree_on`] with tolerances for the values and the gradients.
fn agree_within<K: Kernel<N> + Clone, const N: usize>(
    kernel: &K,
    inputs: &[Tensor<2>; N],
    tolerances: [f32; 2],
) {
    let run = |form: &dyn Fn([Tensor<2>; N]) -> Tensor<2>| {
        let inputs = inputs.clone().map(|input| input.autodiff().require_grad());
        let output = form(inputs.clone());
        // Random weights give each output a gradient of its own.
        let gradients = (output.clone() * random(output.dims(), 99).autodiff()).sum().backward();
        (values(output), inputs.map(|input| input.grad(&gradients).map(values)))
    };
    let (fused, fused_gradients) = run(&|inputs| kernel.clone().apply(inputs));
    let (plain, plain_gradients) = run(&|inputs| kernel.plain(inputs));

    assert!(!plain.is_empty());
    assert_close(&fused, &plain, tolerances[0]);
    assert_eq!(values(kernel.clone().apply(inputs.clone())), fused);

    assert!(plain_gradients.iter().any(Option::is_some));
    for (fused, plain) in fused_gradients.into_iter().zip(plain_gradients) {
        assert_close(&fused.unwrap_or_default(), &plain.unwrap_or_default(), tolerances[1]);
    }
}

fn agree<K: Kernel<N> + Clone, const N: usize>(kernel: &K, shapes: [[usize; 2]; N]) {
    agree_on(kernel, &std::array::from_fn(|at| random(shapes[at], at)));
}

#[test]
fn dense() {
    use activation::Activation::*;
    for activation in [Identity, Gelu, Elu, Relu] {
        agree(&linear::Dense(activation), [[301, 37], [37, 83], [1, 83]]);
        agree(&activation, [[301, 83]]);
    }
}

/// bfloat16 rounds each factor by up to 0.4 %.
fn agree_in_bf16<K, const N: usize>(kernel: K, shapes: [[usize; 2]; N])
where
    bf16::Bf16<K>: Kernel<N> + Clone,
{
    let inputs = std::array::from_fn(|at| random(shapes[at], at) * 0.5);
    agree_within(&bf16::Bf16(kernel), &inputs, [1e-2, 1.5e-2]);
}

#[test]
fn linear_layers_in_bf16() {
    use activation::Activation::*;
    for activation in [Identity, Gelu] {
        agree_in_bf16(linear::Dense(activation), [[101, 17], [17, 35], [1, 35]]);
    }

    for keep in [None, Some(noise(101, 7))] {
        let residual = linear::Residual { keep };
        agree_in_bf16(residual.clone(), [[101, 17], [17, 35], [1, 35], [1, 35], [101, 35]]);

        let shapes = [[101, 9], [9, 35], [1, 35], [35, 17], [1, 17], [1, 17], [101, 17]];
        agree_in_bf16(bf16::Mlp(linear::Dense(Gelu), residual), shapes);
    }
}

#[test]
fn attention_in_bf16() {
    agree_in_bf16(attention::Attend { tokens: 21, heads: 2 }, [[2 * 21, 120]]);
    agree_in_bf16(attention::Attend { tokens: 5, heads: 1 }, [[10, 9]]);
    agree_in_bf16(attention::Attend { tokens: 131, heads: 2 }, [[131, 12]]);
}

#[test]
fn pool() {
    agree(&pool::Pool(7), [[7 * 130, 21]]);
}

#[test]
fn depthwise() {
    for (taps, width) in [(1, 3), (6, 21), (41, 16)] {
        agree(&depthwise::Depthwise { steps: 37 }, [[3 * 37, width], [taps, width]]);
    }
}

#[test]
fn batch_norm() {
    let inputs = [random([2100, 21], 0) * 2.0 + 1.0, random([1, 21], 1), random([1, 21], 2)];
    let of_batch = batch_norm::BatchNormalise::of_batch(&inputs[0]);
    agree_on(&of_batch, &inputs);
    agree_on(&batch_norm::BatchNormalise { of_batch: false, ..of_batch }, &inputs);
}

#[test]
fn lstm() {
    for (backwards, hidden) in [(false, 21), (true, 16)] {
        let shapes = [[29 * 6, 5], [5 + hidden, 4 * hidden], [1, 4 * hidden]];
        agree(&lstm::Lstm { steps: 6, backwards }, shapes);
    }
}

#[test]
fn residual() {
    for keep in [None, Some(noise(301, 7))] {
        agree(&linear::Residual { keep }, [[301, 37], [37, 83], [1, 83], [1, 83], [301, 83]]);
    }
}

#[test]
fn layer_norm() {
    agree(&norm::Normalise, [[203, 37], [1, 37], [1, 37]]);
}

#[test]
fn attention() {
    agree(&attention::Attend { tokens: 77, heads: 3 }, [[3 * 77, 180]]);
    agree(&attention::Attend { tokens: 5, heads: 1 }, [[10, 9]]);
    agree(&attention::Attend { tokens: 270, heads: 2 }, [[2 * 270, 24]]);
    agree(&attention::AttendTo { sequences: 3, heads: 2 }, [[3 * 21, 10], [3 * 37, 20]]);
}

#[test]
fn scaled_gradient() {
    agree(&scale::ScaleGradient(-0.3), [[5, 3]]);
}

#[test]
fn gather() {
    let rows = (0..500).map(|row| [(row % 3 > 0).then_some(row % 7), Some(row % 2)]).collect();
    agree(&gather::Gather(rows), [[9, 21], [2, 21]]);
}

#[test]
fn cross_entropy() {
    agree(&loss::CrossEntropy::new((0..203).map(|row| row % 37)), [[203, 37]]);

    let class_weights = Some(vec![1.5, 0.75]);
    agree(&loss::CrossEntropy { targets: vec![0, 1, 1], class_weights }, [[3, 2]]);
}

#[test]
fn squared_error_with_missing_targets() {
    let mut target = noise(203 * 5, 1);
    target[17] = f32::NAN;
    agree_on(&loss::SquaredError, &[random([203, 5], 0), tensor(target, 5, &Device::flex())]);
}

#[test]
fn patch_encoder() {
    for (length, first, second) in [(200, [15, 8, 7], [3, 1, 1]), (249, [9, 5, 4], [3, 2, 1])] {
        let shape = |at: usize| match at {
            0 => [150, length],
            1 => [first[0], 8],
            5 | 9 => [24, 8],
            _ => [1, 8],
        };
        agree(&patch_encoder::Encode([first, second, [3, 1, 1]]), std::array::from_fn(shape));
    }
}

#[test]
fn searches() {
    let vectors = random([203, 9], 0);
    let codes = random([77, 9], 1);
    let expected = nearest::plain_nearest(&vectors, &codes);

    assert_eq!(expected.len(), 203);
    assert_eq!(nearest::nearest(&vectors, &codes), expected);
    assert_eq!(nearest::argmax(&vectors.matmul(codes.transpose())), expected);
}

#[test]
fn adamw() {
    let update = adamw::AdamW {
        learning_rate: 0.1,
        betas: [0.9, 0.98],
        weight_decay: 0.05,
        step: 3,
        gradient_scale: 0.5,
    };
    let shape = [301, 120];
    let state = [random(shape, 0), random(shape, 1), random(shape, 2).abs() + 0.1];
    let gradient = random(shape, 3);

    let fused = update.update(state.clone(), &gradient);
    let plain = update.plain(state, &gradient);
    for (fused, plain) in fused.into_iter().zip(plain) {
        assert_close(&values(fused), &values(plain), 1e-5);
    }

    assert_close(&[adamw::squared_norm(&gradient) as f32], &values(gradient.square().sum()), 1e-4);
}

/// The instruction set is chosen once per process, so the narrower ones need a process each.
#[test]
fn narrower_instruction_sets_agree_too() {
    for limit in ["avx2", "portable"] {
        let mut tests = std::process::Command::new(std::env::current_exe().unwrap());
        let output = tests
            .args(["nn::", "dsp::", "--skip", "narrower"])
            .env("NEUROLAKE_SIMD", limit)
            .output()
            .unwrap();

        // A filter that matched no test would succeed too.
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.success() && report.contains("patch_encoder ... ok"),
            "{limit}: {report}"
        );
    }
}
