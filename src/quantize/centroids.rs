//! The IVF centroids, stored in two levels for routing (finding the lists nearest to a point).
//!
//! Centroids are clustered into about √lists *groups*, and a group's mean is its *anchor*. Routing scores all anchors
//! in `f32`, and then only the centroids of the nearest groups. Each centroid is stored as a 4-bit offset from its
//! anchor, which keeps the table in cache. The quantized value is the true centroid: vectors are assigned and encoded
//! against it, so the quantization adds no error to their distances.

use std::sync::OnceLock;

use rayon::prelude::*;

use super::grouping::group;
use super::points::Points;
use super::random::Random;
use crate::ragged::Ragged;
use crate::simd::{
    BLOCK, CacheLine, Matrix, Panel, PanelSearch, Scored, Shortlist, kernels, pack_centroid, panel_block_bytes,
    panel_radius, shifted_norms, unpack_centroid,
};

/// In [`Centroids::groups_needed`], the `i`-th of `n` nearest lists has weight `1 / (i + n * RANK_SMOOTHING)`. A
/// heuristic: a higher value weighs the lists more evenly, and so asks for more groups.
const RANK_SMOOTHING: f64 = 1.0 / 16.0;

/// The centroids on which [`Centroids::spacing`] is measured, and the groups searched for each. Heuristic.
const SPACING_SAMPLE: usize = 64;
const SPACING_GROUPS: usize = 16;

/// The number of an IVF list, which is also that of its centroid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub(crate) struct ListId(pub(crate) u32);

impl ListId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// All centroids of an index. Lists are numbered consecutively through the groups.
#[derive(Clone)]
pub(crate) struct Centroids {
    anchors: Points,
    /// The anchors, transposed for scoring.
    matrix: Matrix,
    /// The first list and the first block of each group, followed by the total numbers of lists and blocks.
    starts: Vec<(u32, u32)>,
    /// The quantized offsets in blocks of 16 centroids, in the layout of `simd/panel.rs`.
    blocks: Vec<CacheLine>,
    /// What is added to the squared distance to each anchor when groups are ranked. See `group_bias.rs`.
    biases: Vec<f32>,
    /// The mean of the anchors, and [`Panel::shifted_norms`] for every block.
    origin: Vec<f32>,
    shifted_norms: Vec<f32>,
    spacing: OnceLock<f32>,
    radii: OnceLock<Vec<f32>>,
}

/// Reusable buffers for [`Centroids::nearest`].
#[derive(Default)]
pub(crate) struct RouteScratch {
    pub(super) scores: Vec<f32>,
    pub(super) groups: Shortlist,
    /// The groups that are scanned next.
    pub(super) chosen: Vec<Scored>,
    pub(super) panel: PanelSearch,
}

impl RouteScratch {
    /// Heap bytes held by the buffers that grow with the number of lists requested.
    pub(crate) fn capacity_bytes(&self) -> usize {
        self.groups.capacity_bytes() + self.panel.lists.capacity_bytes()
    }

    /// The rank of each group (0 is nearest) in the last call to [`Centroids::nearest`], which must have searched all
    /// groups.
    pub(crate) fn group_ranks(&mut self) -> Vec<u32> {
        let mut ranks = vec![0; self.scores.len()];
        self.groups.sorted().iter().zip(0..).for_each(|(group, rank)| ranks[group.tag() as usize] = rank);
        ranks
    }
}

impl Centroids {
    /// Groups, reorders and quantizes the centroids `points`. Also returns, for each list, its index in `points`.
    pub(super) fn pack(points: &Points, random: &mut Random) -> (Self, Vec<u32>) {
        let (groups, width) = (group(points, random), points.width);
        let groups: Vec<_> = groups.rows().collect();
        let anchors = Points { values: groups.iter().flat_map(|members| points.mean(members)).collect(), width };
        let blocks: Vec<Vec<u8>> = (groups.par_iter().enumerate())
            .map(|(group, members)| {
                let mut offsets = points.pick(members);
                for offset in offsets.values.chunks_mut(width) {
                    offset.iter_mut().zip(anchors.row(group)).for_each(|(value, anchor)| *value -= anchor);
                }
                pack_offsets(&offsets)
            })
            .collect();
        let sizes: Vec<_> = groups.iter().map(|members| members.len() as u32).collect();
        let table = Self::from_parts(anchors, &sizes, &blocks.concat()).expect("the parts were made to fit");
        (table, groups.concat())
    }

    /// Rebuilds a table from the output of [`Centroids::parts`]. Returns `None` if the sizes are inconsistent.
    pub(crate) fn from_parts(anchors: Points, sizes: &[u32], blocks: &[u8]) -> Option<Self> {
        let mut starts = vec![(0u32, 0u32)];
        for &size in sizes {
            let (list, block) = starts[starts.len() - 1];
            starts.push((list.checked_add(size)?, block + size.div_ceil(BLOCK as u32)));
        }
        let fits = !sizes.is_empty()
            && !sizes.contains(&0)
            && anchors.values.len() == sizes.len() * anchors.width
            && blocks.len() == starts[sizes.len()].1 as usize * panel_block_bytes(anchors.width);
        if !fits {
            return None;
        }
        let mut table = Self {
            matrix: anchors.matrix(),
            origin: anchors.mean(&anchors.all_rows()),
            shifted_norms: Vec::new(),
            biases: vec![0.0; sizes.len()],
            anchors,
            starts,
            blocks: bytemuck::pod_collect_to_vec(blocks),
            spacing: OnceLock::new(),
            radii: OnceLock::new(),
        };
        let of_group = |group| shifted_norms(table.blocks_of(group), table.anchors.row(group), &table.origin);
        table.shifted_norms = (0..table.groups()).flat_map(of_group).collect();
        Some(table)
    }

    /// The stored form: the anchors, the number of centroids in each group, and the blocks.
    pub(crate) fn parts(&self) -> (&[f32], Vec<u32>, &[u8]) {
        let sizes = self.starts.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
        (&self.anchors.values, sizes, bytemuck::cast_slice(&self.blocks))
    }

    pub(crate) fn biases(&self) -> &[f32] {
        &self.biases
    }

    /// This table with stored [`Centroids::biases`], unless they do not fit it.
    pub(crate) fn with_biases(self, biases: &[f32]) -> Option<Self> {
        (biases.len() == self.groups() && biases.iter().all(|bias| bias.is_finite()))
            .then(|| Self { biases: biases.to_vec(), ..self })
    }

    /// A table with the lists of `self` followed by those of `more`.
    pub(crate) fn concat(&self, more: &Self) -> Self {
        let (first, second) = (self.parts(), more.parts());
        let anchors = Points { values: [first.0, second.0].concat(), width: self.anchors.width };
        let table = Self::from_parts(anchors, &[first.1, second.1].concat(), &[first.2, second.2].concat());
        Self { biases: [self.biases(), more.biases()].concat(), ..table.expect("whole tables fit together") }
    }

    /// The table without the lists for which `keep` is false. The rest keep their values and order.
    pub(crate) fn retain(&self, keep: &[bool]) -> Self {
        let (width, block_bytes) = (self.anchors.width, panel_block_bytes(self.anchors.width));
        let (mut groups, mut sizes, mut blocks) = (Vec::new(), Vec::new(), Vec::new());
        for group in 0..self.groups() {
            let kept: Vec<_> =
                (0..self.lists_of(group).len()).filter(|at| keep[self.lists_of(group).start + at]).collect();
            if kept.is_empty() {
                continue;
            }
            let mut packed = pack_offsets(&Points::zeros(kept.len(), width));
            for (to, from) in kept.iter().enumerate() {
                // Copy the packed centroid unchanged: it is the same four bytes of each 64-byte line of its block.
                for line in (0..block_bytes).step_by(64) {
                    let [to, from] = [to, *from].map(|at| at / BLOCK * block_bytes + line + at % BLOCK * 4);
                    packed[to..to + 4].copy_from_slice(&self.blocks_of(group)[from..from + 4]);
                }
            }
            groups.push(group as u32);
            sizes.push(kept.len() as u32);
            blocks.extend(packed);
        }
        let table = Self::from_parts(self.anchors.pick(&groups), &sizes, &blocks).expect("at least one list is kept");
        Self { biases: groups.iter().map(|&group| self.biases[group as usize]).collect(), ..table }
    }

    pub(crate) fn len(&self) -> usize {
        self.starts[self.groups()].0 as usize
    }

    pub(crate) fn groups(&self) -> usize {
        self.starts.len() - 1
    }

    pub(super) fn lists_of(&self, group: usize) -> std::ops::Range<usize> {
        self.starts[group].0 as usize..self.starts[group + 1].0 as usize
    }

    fn blocks_of(&self, group: usize) -> &[u8] {
        let [start, end] =
            [group, group + 1].map(|at| self.starts[at].1 as usize * panel_block_bytes(self.anchors.width));
        &bytemuck::cast_slice(&self.blocks)[start..end]
    }

    /// All centroids, unpacked to `f32`.
    pub(crate) fn points(&self) -> Points {
        let mut points = Points::zeros(self.len(), self.anchors.width);
        let each = points.values.par_chunks_mut(self.anchors.width).enumerate().with_min_len(256);
        each.for_each(|(list, point)| self.unpack(ListId(list as u32), point));
        points
    }

    /// Overwrites `point` with the centroid of `list`.
    pub(crate) fn unpack(&self, list: ListId, point: &mut [f32]) {
        let (group, block_bytes) = (self.group_of(list), panel_block_bytes(self.anchors.width));
        let at = list.index() - self.lists_of(group).start;
        point.copy_from_slice(self.anchors.row(group));
        unpack_centroid(&self.blocks_of(group)[at / BLOCK * block_bytes..], at % BLOCK, point);
    }

    pub(crate) fn group_of(&self, list: ListId) -> usize {
        self.starts.partition_point(|start| start.0 <= list.0) - 1
    }

    /// The anchors, and the first list of each group followed by the total number of lists.
    pub(crate) fn groups_as_points(&self) -> (&Points, Vec<u32>) {
        (&self.anchors, self.starts.iter().map(|start| start.0).collect())
    }

    /// For each of the concatenated `points`, the score of each group's anchor with its bias, padded with infinity to whole blocks.
    pub(crate) fn score_groups(&self, points: &[f32], inner_product: bool, scores: &mut Vec<f32>) {
        let (width, columns) = (self.anchors.width, self.matrix.columns());
        scores.resize(points.len() / width * columns, 0.0);
        if !inner_product {
            kernels().distances(points, width, &self.matrix, scores);
            let each = scores.chunks_mut(columns);
            return each
                .for_each(|scores| scores.iter_mut().zip(&self.biases).for_each(|(score, bias)| *score += bias));
        }
        kernels().products(points, width, &self.matrix, scores, columns);
        for scores in scores.chunks_mut(columns) {
            scores[..self.groups()].iter_mut().for_each(|score| *score = -*score);
            scores[self.groups()..].fill(f32::INFINITY);
        }
    }

    /// Approximately the `count` lists nearest to `point`, nearest first, tagged with their list numbers. Searches the
    /// `groups` nearest groups, or more if those hold fewer than `count` lists. Scores are squared distances, or
    /// negated dot products if `inner_product`; they are approximate because the point is quantized to bytes.
    pub(crate) fn nearest<'s>(
        &self,
        point: &[f32],
        inner_product: bool,
        mut groups: usize,
        count: usize,
        scratch: &'s mut RouteScratch,
    ) -> &'s [Scored] {
        self.score_groups(point, inner_product, &mut scratch.scores);
        loop {
            scratch.groups.reset(groups.min(self.groups()));
            kernels().offer_all(&scratch.scores, 0, &mut scratch.groups);
            let near = scratch.groups.sorted();
            if groups >= self.groups()
                || near.iter().map(|group| self.lists_of(group.tag() as usize).len()).sum::<usize>() >= count
            {
                return self.nearest_in(point, inner_product, scratch.groups.sorted(), count, &mut scratch.panel);
            }
            groups = groups * 2 + 1;
        }
    }

    fn panel(&self, group: usize) -> Panel<'_> {
        let [start, end] = [group, group + 1].map(|at| self.starts[at].1 as usize * BLOCK);
        Panel {
            anchor: self.anchors.row(group),
            blocks: self.blocks_of(group),
            first: self.starts[group].0,
            bias: self.biases[group],
            origin: &self.origin,
            shifted_norms: &self.shifted_norms[start..end],
        }
    }

    /// Offers the centroids of `group`, which carries its anchor's score, to `search`. Returns their lowest score. The
    /// `next` group is prefetched.
    pub(super) fn scan_group(&self, group: Scored, next: Option<&Scored>, search: &mut PanelSearch) -> f32 {
        let next = next.map_or(&[][..], |next| self.blocks_of(next.tag() as usize));
        kernels().scan_panel(search, &self.panel(group.tag() as usize), group.score(), next)
    }

    /// For each group, the distance from its anchor to its farthest centroid.
    pub(super) fn radii(&self) -> &[f32] {
        let radius = |group| panel_radius(self.blocks_of(group), self.anchors.width);
        self.radii.get_or_init(|| (0..self.groups()).map(radius).collect())
    }

    /// The median distance from a centroid to the nearest other, which is the index's natural unit of length.
    pub(crate) fn spacing(&self) -> f32 {
        *self.spacing.get_or_init(|| {
            let (mut point, mut scratch) = (vec![0.0; self.anchors.width], RouteScratch::default());
            let nearest_other = |list: usize| {
                self.unpack(ListId(list as u32), &mut point);
                self.nearest(&point, false, SPACING_GROUPS, 2, &mut scratch).get(1).map_or(0.0, |near| near.score())
            };
            let sample = (0..self.len()).step_by(self.len().div_ceil(SPACING_SAMPLE));
            let mut squared: Vec<f32> = sample.map(nearest_other).collect();
            squared.sort_unstable_by(f32::total_cmp);
            squared[squared.len() / 2].max(0.0).sqrt()
        })
    }

    /// The `count` lists nearest to `point` within `groups`, nearest first. Each of `groups` must carry its anchor's
    /// score: the squared distance, or the negated dot product if `inner_product`.
    pub(super) fn nearest_in<'s>(
        &self,
        point: &[f32],
        inner_product: bool,
        groups: &[Scored],
        count: usize,
        search: &'s mut PanelSearch,
    ) -> &'s [Scored] {
        search.start(point, inner_product, count);
        (0..groups.len()).for_each(|at| _ = self.scan_group(groups[at], groups.get(at + 1), search));
        search.lists.sorted()
    }

    /// [`Centroids::scan_group`] for each pair of a position in `searches` and a group. Each group is read once, for all the
    /// searches that name it. `scanned` is called with each pair and its lowest score.
    pub(super) fn scan_groups(
        &self,
        pairs: impl Iterator<Item = (usize, Scored)> + Clone,
        searches: &mut [PanelSearch],
        mut scanned: impl FnMut(usize, Scored, f32),
    ) {
        let picks = pairs.map(|(search, group)| (group.tag() as usize, Scored::new(group.score(), search as u32)));
        let (picks, mut lowest) = (Ragged::group_by_row(self.groups(), picks), Vec::new());
        // Near groups come first, so that fewer of the later scores are kept.
        let mean_score = |picks: &[Scored]| picks.iter().map(|pick| pick.score()).sum::<f32>() / picks.len() as f32;
        let named = picks.rows().zip(0..).filter(|(picks, _)| !picks.is_empty());
        let mut order: Vec<_> = named.map(|(picks, group)| Scored::new(mean_score(picks), group)).collect();
        order.sort_unstable();
        for group in order.iter().map(|group| group.tag()) {
            let picks = picks.row(group as usize);
            kernels().scan_panel_batch(searches, &self.panel(group as usize), picks, &mut lowest);
            for (pick, &lowest) in picks.iter().zip(&lowest) {
                scanned(pick.tag() as usize, Scored::new(pick.score(), group), lowest);
            }
        }
    }

    /// Calibrates the `groups` argument of [`Centroids::nearest`] on the sample `points`. Element `i` of the result is
    /// the number of groups that hold the fraction `recall` of a point's `2^i` nearest lists, with nearer lists
    /// weighted more. The result is non-decreasing, and ends at the first `2^i >= max_k`.
    pub(crate) fn groups_needed(&self, points: &Points, inner_product: bool, max_k: usize, recall: f64) -> Vec<u32> {
        let max_k = max_k.next_power_of_two();
        let ranks: Vec<Vec<u32>> = (points.values.par_chunks(points.width))
            .map_init(RouteScratch::default, |scratch, point| {
                let lists = self.nearest(point, inner_product, self.groups(), max_k, scratch).to_vec();
                let rank_of = scratch.group_ranks();
                lists.iter().map(|list| rank_of[self.group_of(ListId(list.tag()))]).collect()
            })
            .collect();
        let needed = (0..=max_k.ilog2()).scan(1, |groups: &mut u32, level| {
            let mut weights = vec![0.0; self.groups()];
            for (position, &rank) in ranks.iter().flat_map(|ranks| ranks.iter().take(1 << level).enumerate()) {
                weights[rank as usize] += 1.0 / (position as f64 + 1.0 + f64::from(1 << level) * RANK_SMOOTHING);
            }
            // Count groups, nearest first, until they hold the fraction `recall` of the weight.
            let mut missing = weights.iter().sum::<f64>() * recall;
            let enough =
                weights.iter().position(|weight| (missing -= weight, missing <= 0.0).1).unwrap_or(self.groups() - 1);
            *groups = (*groups).max(enough as u32 + 1);
            Some(*groups)
        });
        needed.collect()
    }
}

fn pack_offsets(offsets: &Points) -> Vec<u8> {
    let block_bytes = panel_block_bytes(offsets.width);
    let (mut blocks, mut rows) = (vec![0; offsets.len().div_ceil(BLOCK) * block_bytes], offsets.rows());
    for block in blocks.chunks_mut(block_bytes) {
        (0..BLOCK).for_each(|lane| pack_centroid(block, offsets.width, lane, rows.next()));
    }
    blocks
}
