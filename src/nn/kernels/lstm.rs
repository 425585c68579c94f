//! An LSTM over whole sequences.
//!
//! A task takes a few sequences through all their steps. The backward pass runs them forward again
//! and keeps that one task's gates, so memory does not grow with the batch.

use std::ops::Range;

use burn::tensor::{Tensor, activation};

use super::{Gradient, Kernel, Output, total};
use crate::base::matrix::{Matrix, Packed, by_rows, in_tasks, transposed_product};
use crate::base::simd::{Simd, V, dispatch};

const TASK_SEQUENCES: usize = 24;

/// The last hidden state of each sequence, read forwards or backwards. Gates are in PyTorch's order:
/// input, forget, cell, output.
///
/// # Shapes
/// x `[sequences * steps, inputs]`, weight `[inputs + hidden, 4 * hidden]`, bias `[1, 4 * hidden]`.
#[derive(Debug, Clone)]
pub struct Lstm {
    pub steps: usize,
    pub backwards: bool,
}

/// One sequence's step: turns `gates` into their activations, and writes the new states.
#[inline(always)]
fn cell<S: Simd>(
    s: S,
    gates: &mut [f32],
    bias: &[f32],
    before: &[f32],
    cells: &mut [f32],
    hidden: &mut [f32],
) {
    let size = cells.len();
    for at in (0..size).step_by(V::<S>::LANES) {
        let mut gate = [V::splat(s, 0.0); 4];
        for (index, gate) in gate.iter_mut().enumerate() {
            let lanes = &mut gates[index * size + at..(index + 1) * size];
            let sum = V::load(s, lanes) + V::load(s, &bias[index * size + at..]);
            *gate = if index == 2 { sum.tanh() } else { sum.sigmoid() };
            gate.store(lanes);
        }
        let state = gate[1].mul_add(V::load(s, &before[at..]), gate[0] * gate[2]);
        state.store(&mut cells[at..]);
        (gate[3] * state.tanh()).store(&mut hidden[at..]);
    }
}

/// One sequence's step backwards: turns `gates` into the gradient of their inputs, and `of_cells` into the earlier step's.
#[inline(always)]
fn cell_backward<S: Simd>(
    s: S,
    gates: &mut [f32],
    before: &[f32],
    cells: &[f32],
    of_hidden: &[f32],
    of_cells: &mut [f32],
) {
    let (size, one) = (cells.len(), V::splat(s, 1.0));
    for at in (0..size).step_by(V::<S>::LANES) {
        let (input, forget) = (V::load(s, &gates[at..]), V::load(s, &gates[size + at..]));
        let (candidate, output) =
            (V::load(s, &gates[2 * size + at..]), V::load(s, &gates[3 * size + at..]));
        let (squashed, of_hidden) = (V::load(s, &cells[at..]).tanh(), V::load(s, &of_hidden[at..]));
        let of_state =
            (of_hidden * output).mul_add(one - squashed * squashed, V::load(s, &of_cells[at..]));
        let found = [
            of_state * candidate * input * (one - input),
            of_state * V::load(s, &before[at..]) * forget * (one - forget),
            of_state * input * (one - candidate * candidate),
            of_hidden * squashed * output * (one - output),
        ];
        for (index, found) in found.into_iter().enumerate() {
            found.store(&mut gates[index * size + at..(index + 1) * size]);
        }
        // A gradient that fades over many steps would turn subnormal, and slow.
        (of_state * forget + 1e-20 - 1e-20).store(&mut of_cells[at..]);
    }
}

/// The steps of one task's sequences, one step after another; or only the latest two.
struct Tape {
    sequences: usize,
    /// Each step's input beside the hidden state before it.
    joined: Vec<f32>,
    gates: Vec<f32>,
    /// The cell state before each step.
    cells: Vec<f32>,
    last_hidden: Vec<f32>,
}

impl Lstm {
    fn row(&self, sequence: usize, step: usize) -> usize {
        sequence * self.steps + if self.backwards { self.steps - 1 - step } else { step }
    }

    fn run(
        &self,
        x: Matrix,
        weight: &Packed,
        bias: &[f32],
        sequences: Range<usize>,
        keep: bool,
    ) -> Tape {
        let (count, size, kept) =
            (sequences.len(), bias.len() / 4, if keep { self.steps } else { 1 });
        let (width, zeros) = (x.columns + size, |length: usize| vec![0.0; count * length]);
        let (mut joined, mut gates, mut cells, mut hidden) =
            (zeros(kept * width), zeros(kept * 4 * size), zeros((kept + 1) * size), zeros(size));
        for step in 0..self.steps {
            let slot = if keep { step } else { 0 };
            let joined = &mut joined[slot * count * width..][..count * width];
            for ((joined, sequence), hidden) in
                joined.chunks_exact_mut(width).zip(sequences.clone()).zip(hidden.chunks_exact(size))
            {
                joined[..x.columns].copy_from_slice(x.row(self.row(sequence, step)));
                joined[x.columns..].copy_from_slice(hidden);
            }
            let gates = &mut gates[slot * count * 4 * size..][..count * 4 * size];
            weight.multiply(Matrix::new(joined, width), 0, gates);
            let (before, after) = cells[slot * count * size..].split_at_mut(count * size);
            let states = before
                .chunks_exact(size)
                .zip(after.chunks_exact_mut(size))
                .zip(hidden.chunks_exact_mut(size));
            dispatch!(s => for (gates, ((before, after), hidden)) in gates.chunks_exact_mut(4 * size).zip(states) {
                cell(s, gates, bias, before, after, hidden);
            });
            if !keep {
                before.copy_from_slice(after);
            }
        }
        Tape { sequences: count, joined, gates, cells, last_hidden: hidden }
    }

    /// Writes the gradient of one task's inputs, and returns that of the weight followed by that of the bias.
    fn unwind(
        &self,
        mut tape: Tape,
        transposed: &Packed,
        gradient: &[f32],
        of_x: &mut [f32],
    ) -> Vec<f32> {
        let (count, width, size) =
            (tape.sequences, transposed.columns, gradient.len() / tape.sequences);
        let (inputs, mut of_joined, mut of_cells) =
            (width - size, vec![0.0; count * width], vec![0.0; count * size]);
        of_joined
            .chunks_exact_mut(width)
            .zip(gradient.chunks_exact(size))
            .for_each(|(row, last)| row[inputs..].copy_from_slice(last));
        for (step, gates) in tape.gates.chunks_exact_mut(count * 4 * size).enumerate().rev() {
            let (before, after) = tape.cells[step * count * size..].split_at(count * size);
            let states = before.chunks_exact(size).zip(after.chunks_exact(size));
            let gradients = of_joined.chunks_exact(width).zip(of_cells.chunks_exact_mut(size));
            dispatch!(s => for (gates, ((before, after), (of_joined, of_cells))) in gates.chunks_exact_mut(4 * size).zip(states.zip(gradients)) {
                cell_backward(s, gates, before, after, &of_joined[inputs..], of_cells);
            });
            transposed.multiply(Matrix::new(gates, 4 * size), 0, &mut of_joined);
            for (sequence, row) in of_joined.chunks_exact_mut(width).enumerate() {
                of_x[self.row(sequence, step) * inputs..][..inputs].copy_from_slice(&row[..inputs]);
                row.iter_mut().for_each(|value| *value = *value + 1e-20 - 1e-20);
            }
        }
        let (of_weight, of_bias) = transposed_product(
            Matrix::new(&tape.joined, width),
            Matrix::new(&tape.gates, 4 * size),
        );
        [of_weight, of_bias].concat()
    }
}

impl Kernel<3> for Lstm {
    fn plain(&self, [x, weight, bias]: [Tensor<2>; 3]) -> Tensor<2> {
        let ([rows, inputs], size) = (x.dims(), bias.dims()[1] / 4);
        let mut hidden = Tensor::<2>::zeros([rows / self.steps, size], &x.device());
        let (x, mut cells) = (x.reshape([rows / self.steps, self.steps * inputs]), hidden.clone());
        for step in 0..self.steps {
            let joined = Tensor::cat(
                vec![x.clone().narrow(1, self.row(0, step) * inputs, inputs), hidden],
                1,
            );
            let gates = joined.matmul(weight.clone()) + bias.clone();
            let gate = |index: usize| gates.clone().narrow(1, index * size, size);
            cells = activation::sigmoid(gate(1)) * cells
                + activation::sigmoid(gate(0)) * gate(2).tanh();
            hidden = activation::sigmoid(gate(3)) * cells.clone().tanh();
        }
        hidden
    }

    fn forward(&self, [x, weight, bias]: [Matrix; 3], _: bool) -> Output {
        let (packed, columns) = (Packed::new(weight), bias.columns / 4);
        let values = by_rows(x.rows / self.steps, columns, TASK_SEQUENCES, |sequences, out| {
            out.copy_from_slice(&self.run(x, &packed, bias.values, sequences, false).last_hidden);
        });
        Output { values, columns, saved: Vec::new() }
    }

    fn backward(
        &self,
        [x, weight, bias]: [Matrix; 3],
        _: &[f32],
        gradient: Matrix,
        _: [bool; 3],
    ) -> [Gradient; 3] {
        let (packed, transposed, each) =
            (Packed::new(weight), Packed::new(weight.t()), self.steps * x.columns);
        let ([of_x], parts) = in_tasks([x.values.len()], TASK_SEQUENCES * each, |task, [of_x]| {
            let sequences = task * TASK_SEQUENCES..task * TASK_SEQUENCES + of_x.len() / each;
            let tape = self.run(x, &packed, bias.values, sequences.clone(), true);
            self.unwind(tape, &transposed, gradient.slice(sequences), of_x)
        });
        let mut of_weight = total(parts);
        let of_bias = of_weight.split_off(weight.values.len());
        [of_x, of_weight, of_bias].map(Gradient::Values)
    }
}
