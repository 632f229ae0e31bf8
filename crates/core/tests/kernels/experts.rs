use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::index::sample;
use tokenloom_core::tensor::{
    Activation, ActivationBits, Affine, Compute, DType, FeedForwardLayers, MatmulScratch, PackedMatrix, Routing,
};

use crate::weights::Weights;
use crate::{allocations_in, assert_close, bits, computes, random_values, rng};

const OUTPUTS: usize = 19;

struct Layer {
    weights: Weights,
    matrix: PackedMatrix,
    bias: Option<Vec<f32>>,
}

impl Layer {
    fn affine(&self) -> Affine<'_> {
        Affine { matrix: &self.matrix, bias: self.bias.as_deref() }
    }

    fn apply(&self, input: &[f32]) -> Vec<f64> {
        let bias = |row: usize| self.bias.as_ref().map_or(0.0, |bias| f64::from(bias[row]));
        self.weights.multiply(input).into_iter().enumerate().map(|(row, (sum, _))| sum + bias(row)).collect()
    }
}

struct Expert([Option<Layer>; 3]);

impl Expert {
    fn new(rng: &mut SmallRng, dtypes: [Option<DType>; 3], [inputs, inner, outputs]: [usize; 3]) -> Self {
        let compute = Compute::new(Some(1)).unwrap();
        Self(std::array::from_fn(|index| {
            let (rows, cols) = if index == 2 { (outputs, inner) } else { (inner, inputs) };
            let weights = Weights::new(rng, dtypes[index]?, rows, cols, None);
            let bias = rng.random::<bool>().then(|| random_values(rng, rows, 1.0));
            Some(Layer { matrix: weights.pack(&compute), weights, bias })
        }))
    }

    fn layers(&self, activation: Activation) -> FeedForwardLayers<'_> {
        let [gate, up, down] = self.0.each_ref().map(|layer| layer.as_ref().map(Layer::affine));
        FeedForwardLayers { gate, up: up.unwrap(), down: down.unwrap(), activation }
    }
}

fn route(rng: &mut SmallRng, tokens: usize, experts: usize, top_k: usize) -> Vec<(u32, f32)> {
    let token = |_| sample(rng, experts, top_k).iter().map(|expert| (expert as u32, rng.random())).collect::<Vec<_>>();
    (0..tokens).flat_map(token).collect()
}

#[test]
fn experts_match_f64() {
    let (mut rng, activation) = (rng(1), Activation::ClampedSwiglu { limit: 1.5, alpha: 1.702 });
    let experts: Vec<_> = (0..5).map(|_| Expert::new(&mut rng, [Some(DType::F32); 3], [21, 37, 530])).collect();
    let (input, choices) = (random_values(&mut rng, 7 * 21, 1.0), route(&mut rng, 7, 5, 3));
    let mut expected = vec![0.0; 7 * 530];
    for (index, &(expert, weight)) in choices.iter().enumerate() {
        let [gate, up, down] = experts[expert as usize].0.each_ref().map(|layer| layer.as_ref().unwrap());
        let x = &input[index / 3 * 21..][..21];
        let activate = |(gate, up): (f64, f64)| {
            ((up.clamp(-1.5, 1.5) + 1.0) * gate.min(1.5) / (1.0 + (-1.702 * gate.min(1.5)).exp())) as f32
        };
        let hidden: Vec<f32> = gate.apply(x).into_iter().zip(up.apply(x)).map(activate).collect();
        let sums = expected[index / 3 * 530..].iter_mut();
        sums.zip(down.apply(&hidden)).for_each(|(sum, value)| *sum += f64::from(weight) * value);
    }
    for compute in computes(2) {
        let (mut out, routing) = (vec![f32::NAN; expected.len()], Routing { top_k: 3, choices: &choices });
        compute.experts(&input, routing, |index| experts[index].layers(activation), &mut out, &mut Default::default());
        assert_close(&out, &expected, 1e-5, compute.kernels());
    }
}

#[test]
fn a_token_gets_the_bits_of_its_experts_run_alone_in_any_batch() {
    use DType::*;
    let (mut rng, activation) = (rng(2), Activation::ReluSquared);
    let formats = [
        [Some(Q4_0), Some(Q4_0), Some(Q5_1)],
        [Some(Q8_0), Some(Q4_1), Some(Q4_0)],
        [None, Some(BF16), Some(Q8_0)],
        [Some(F32), Some(F32), Some(F32)],
        [None, Some(F16), Some(F16)],
    ];
    let experts = formats.map(|dtypes| Expert::new(&mut rng, dtypes, [32, 96, OUTPUTS]));
    for (alone, together) in computes(1).iter().zip(computes(3)) {
        let mut scratch = MatmulScratch::default();
        for (case, (tokens, top_k)) in
            [(1, 1), (1, 5), (0, 2), (2, 2), (7, 3), (30, 2), (40, 4), (580, 1)].into_iter().enumerate()
        {
            scratch.activation_bits = [ActivationBits::Eight, ActivationBits::Sixteen][case / 2 % 2];
            let (input, choices) = (random_values(&mut rng, tokens * 32, 1.0), route(&mut rng, tokens, 5, top_k));
            let (mut expected, mut result) = (vec![0.0; tokens * OUTPUTS], [0.0; OUTPUTS]);
            for (index, &(expert, weight)) in choices.iter().enumerate() {
                let (token, layers) = (index / top_k, experts[expert as usize].layers(activation));
                alone.feed_forward(&input[token * 32..][..32], layers, &mut result, &mut scratch);
                alone.kernels().add_scaled(&mut expected[token * OUTPUTS..][..OUTPUTS], weight, &result);
            }
            let (mut out, routing) = (vec![f32::NAN; expected.len()], Routing { top_k, choices: &choices });
            together.experts(&input, routing, |index| experts[index].layers(activation), &mut out, &mut scratch);
            assert_eq!(bits(&out), bits(&expected), "{:?}, {tokens} x {top_k}", alone.kernels());
        }
    }
}

#[test]
fn no_routing_allocates_after_the_first() {
    let (mut rng, compute, mut scratch) = (rng(3), Compute::new(Some(1)).unwrap(), MatmulScratch::default());
    let experts: Vec<_> = (0..40).map(|_| Expert::new(&mut rng, [Some(DType::Q4_0); 3], [32, 32, OUTPUTS])).collect();
    let (input, mut out) = (random_values(&mut rng, 30 * 32, 1.0), vec![0.0; 30 * OUTPUTS]);
    for (round, used) in [2, 40, 20, 7, 2].into_iter().enumerate() {
        let routing = Routing { top_k: 2, choices: &route(&mut rng, 30, used, 2) };
        let expert = |index: usize| experts[index].layers(Activation::Silu);
        let allocations = allocations_in(|| compute.experts(&input, routing, expert, &mut out, &mut scratch));
        assert_eq!(allocations > 0, round == 0);
    }
}
