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
/// The place among the four gates of the one that takes `tanh`.
const CANDIDATE: usize = 2;
/// Adding this and taking it away again rounds far smaller values to zero. A gradient that fades
/// over many steps would otherwise turn subnormal, and slow.
const FLUSH: f32 = 1e-20;

/// The last hidden state of each sequence, read forwards or backwards. Gates are in PyTorch's
/// order: input, forget, candidate, output.
///
/// ```text
/// i, f, g, o = [x, hidden] · weight + bias
/// cell       = σ(f) ⊙ cell + σ(i) ⊙ tanh(g)
/// hidden     = σ(o) ⊙ tanh(cell)
/// ```
///
/// # Shapes
/// x `[sequences * steps, inputs]`, weight `[inputs + hidden, 4 * hidden]`, bias `[1, 4 * hidden]`.
/// The output is `[sequences, hidden]`.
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
        let mut activated = [V::splat(s, 0.0); 4];
        for (index, gate) in activated.iter_mut().enumerate() {
            let lanes = &mut gates[index * size + at..(index + 1) * size];
            let sum = V::load(s, lanes) + V::load(s, &bias[index * size + at..]);
            *gate = if index == CANDIDATE { sum.tanh() } else { sum.sigmoid() };
            gate.store(lanes);
        }

        let [input, forget, candidate, output] = activated;
        let state = forget.mul_add(V::load(s, &before[at..]), input * candidate);
        state.store(&mut cells[at..]);
        (output * state.tanh()).store(&mut hidden[at..]);
    }
}

/// One sequence's step backwards: turns `gates` into the gradient of their inputs, and `of_cells`
/// into the earlier step's.
#[inline(always)]
fn cell_backward<S: Simd>(
    s: S,
    gates: &mut [f32],
    before: &[f32],
    cells: &[f32],
    of_hidden: &[f32],
    of_cells: &mut [f32],
) {
    let size = cells.len();
    let one = V::splat(s, 1.0);

    for at in (0..size).step_by(V::<S>::LANES) {
        let input = V::load(s, &gates[at..]);
        let forget = V::load(s, &gates[size + at..]);
        let candidate = V::load(s, &gates[2 * size + at..]);
        let output = V::load(s, &gates[3 * size + at..]);
        let squashed = V::load(s, &cells[at..]).tanh();
        let of_hidden = V::load(s, &of_hidden[at..]);

        let of_state =
            (of_hidden * output).mul_add(one - squashed * squashed, V::load(s, &of_cells[at..]));
        let of_gates = [
            of_state * candidate * input * (one - input),
            of_state * V::load(s, &before[at..]) * forget * (one - forget),
            of_state * input * (one - candidate * candidate),
            of_hidden * squashed * output * (one - output),
        ];

        for (index, of_gate) in of_gates.into_iter().enumerate() {
            of_gate.store(&mut gates[index * size + at..(index + 1) * size]);
        }
        (of_state * forget + FLUSH - FLUSH).store(&mut of_cells[at..]);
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
    /// The row of `x` that a sequence reads at a step.
    fn row(&self, sequence: usize, step: usize) -> usize {
        let time = if self.backwards { self.steps - 1 - step } else { step };
        sequence * self.steps + time
    }

    /// Takes some sequences through all steps. Only with `keep_steps` can the tape be unwound.
    fn run(
        &self,
        x: Matrix,
        weight: &Packed,
        bias: &[f32],
        sequences: Range<usize>,
        keep_steps: bool,
    ) -> Tape {
        let count = sequences.len();
        let size = bias.len() / 4;
        let width = x.columns + size;
        let slots = if keep_steps { self.steps } else { 1 };

        let mut joined = vec![0.0; slots * count * width];
        let mut gates = vec![0.0; slots * count * 4 * size];
        let mut cells = vec![0.0; (slots + 1) * count * size];
        let mut hidden = vec![0.0; count * size];

        for step in 0..self.steps {
            let slot = if keep_steps { step } else { 0 };

            let joined = &mut joined[slot * count * width..][..count * width];
            let rows = joined.chunks_exact_mut(width).zip(hidden.chunks_exact(size));
            for (sequence, (joined, hidden)) in sequences.clone().zip(rows) {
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
            let rows = gates.chunks_exact_mut(4 * size).zip(states);
            dispatch!(s => for (gates, ((before, after), hidden)) in rows {
                cell(s, gates, bias, before, after, hidden);
            });

            if !keep_steps {
                before.copy_from_slice(after);
            }
        }

        Tape { sequences: count, joined, gates, cells, last_hidden: hidden }
    }

    /// Writes the gradient of one task's inputs, and returns that of the weight followed by that of
    /// the bias.
    fn unwind(
        &self,
        mut tape: Tape,
        transposed: &Packed,
        gradient: &[f32],
        of_x: &mut [f32],
    ) -> Vec<f32> {
        let count = tape.sequences;
        let size = gradient.len() / count;
        let width = transposed.columns;
        let inputs = width - size;

        // The output is the last hidden state, so its gradient starts the way back.
        let mut of_joined = vec![0.0; count * width];
        let mut of_cells = vec![0.0; count * size];
        for (row, of_last) in of_joined.chunks_exact_mut(width).zip(gradient.chunks_exact(size)) {
            row[inputs..].copy_from_slice(of_last);
        }

        for (step, gates) in tape.gates.chunks_exact_mut(count * 4 * size).enumerate().rev() {
            let (before, after) = tape.cells[step * count * size..].split_at(count * size);
            let states = before.chunks_exact(size).zip(after.chunks_exact(size));
            let gradients = of_joined.chunks_exact(width).zip(of_cells.chunks_exact_mut(size));
            let rows = gates.chunks_exact_mut(4 * size).zip(states.zip(gradients));
            dispatch!(s => for (gates, ((before, after), (of_joined, of_cells))) in rows {
                cell_backward(s, gates, before, after, &of_joined[inputs..], of_cells);
            });

            transposed.multiply(Matrix::new(gates, 4 * size), 0, &mut of_joined);
            for (sequence, row) in of_joined.chunks_exact_mut(width).enumerate() {
                of_x[self.row(sequence, step) * inputs..][..inputs].copy_from_slice(&row[..inputs]);
                for value in row {
                    *value = *value + FLUSH - FLUSH;
                }
            }
        }

        // The tape now holds the gates' gradients, so one product covers all steps.
        let joined = Matrix::new(&tape.joined, width);
        let of_gates = Matrix::new(&tape.gates, 4 * size);
        let (of_weight, of_bias) = transposed_product(joined, of_gates);
        [of_weight, of_bias].concat()
    }
}

impl Kernel<3> for Lstm {
    fn plain(&self, [x, weight, bias]: [Tensor<2>; 3]) -> Tensor<2> {
        let [rows, inputs] = x.dims();
        let sequences = rows / self.steps;
        let size = bias.dims()[1] / 4;

        let mut hidden = Tensor::<2>::zeros([sequences, size], &x.device());
        let mut cells = hidden.clone();
        let x = x.reshape([sequences, self.steps * inputs]);

        for step in 0..self.steps {
            let input = x.clone().narrow(1, self.row(0, step) * inputs, inputs);
            let gates = Tensor::cat(vec![input, hidden], 1).matmul(weight.clone()) + bias.clone();
            let gate = |index: usize| gates.clone().narrow(1, index * size, size);

            let remembered = activation::sigmoid(gate(1)) * cells;
            let added = activation::sigmoid(gate(0)) * gate(CANDIDATE).tanh();
            cells = remembered + added;
            hidden = activation::sigmoid(gate(3)) * cells.clone().tanh();
        }
        hidden
    }

    fn forward(&self, [x, weight, bias]: [Matrix; 3], _: bool) -> Output {
        let packed = Packed::new(weight);
        let columns = bias.columns / 4;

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
        let packed = Packed::new(weight);
        let transposed = Packed::new(weight.t());
        let each = self.steps * x.columns;

        let ([of_x], parts) = in_tasks([x.values.len()], TASK_SEQUENCES * each, |task, [of_x]| {
            let first = task * TASK_SEQUENCES;
            let sequences = first..first + of_x.len() / each;
            let tape = self.run(x, &packed, bias.values, sequences.clone(), true);
            self.unwind(tape, &transposed, gradient.slice(sequences), of_x)
        });

        let mut of_weight = total(parts);
        let of_bias = of_weight.split_off(weight.values.len());
        [of_x, of_weight, of_bias].map(Gradient::Values)
    }
}
