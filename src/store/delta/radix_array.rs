//! A persistent sparse array: a copy-on-write radix tree, whose clones share every node that they have not changed.

use std::sync::Arc;

/// Items in a page, which is a leaf of the tree.
const PAGE_ITEMS: usize = 64;
/// Bits of the page number that each level of branches consumes.
const LEVEL_BITS: u32 = 9;
const FANOUT: usize = 1 << LEVEL_BITS;

#[derive(Clone, Default)]
enum Node<T> {
    #[default]
    Empty,
    Page(Arc<[T; PAGE_ITEMS]>),
    Branch(Arc<[Node<T>; FANOUT]>),
}

impl<T> Node<T> {
    /// A branch whose only child is `first`, at position 0.
    fn branch(mut first: Self) -> Self {
        Self::Branch(Arc::new(std::array::from_fn(|_| std::mem::replace(&mut first, Self::Empty))))
    }
}

/// Cloning takes constant time, and a write copies only the nodes on the path to its item. The fanout is far larger
/// than a general persistent vector's, because a search walks the tree for every probed list and every candidate.
#[derive(Clone, Default)]
pub(in crate::store) struct RadixArray<T> {
    root: Node<T>,
    /// Levels of branches x `LEVEL_BITS`. The tree has room for `1 << bits` pages.
    bits: u32,
}

impl<T: Clone + Default> RadixArray<T> {
    /// The item at `at`, or `None` if its page was never written. The item is not loaded, so a caller can prefetch it.
    #[inline(always)]
    pub(in crate::store) fn get(&self, at: usize) -> Option<&T> {
        let (mut node, mut bits, page) = (&self.root, self.bits, at / PAGE_ITEMS);
        if page >> bits != 0 {
            return None;
        }
        while let Node::Branch(children) = node {
            bits -= LEVEL_BITS;
            node = &children[(page >> bits) % FANOUT];
        }
        if let Node::Page(items) = node { Some(&items[at % PAGE_ITEMS]) } else { None }
    }

    /// Whether no item was ever set.
    #[inline]
    pub(in crate::store) fn is_empty(&self) -> bool {
        matches!(self.root, Node::Empty)
    }

    /// The positions, in no particular order, at which `differ` is true of the two arrays' items. A missing item counts
    /// as the default. Shared subtrees are skipped.
    pub(in crate::store) fn differences(&self, other: &Self, differ: impl Fn(&T, &T) -> bool) -> Vec<usize> {
        let (mut ours, mut theirs, default, mut found) = (self.clone(), other.clone(), T::default(), Vec::new());
        ours.grow((1 << other.bits) - 1);
        theirs.grow((1 << self.bits) - 1);
        let empty = Node::Empty;
        let mut stack = vec![(&ours.root, &theirs.root, 0, ours.bits)];
        while let Some((a, b, page, bits)) = stack.pop() {
            match (a, b) {
                (Node::Empty, Node::Empty) => {}
                (Node::Page(a), Node::Page(b)) if Arc::ptr_eq(a, b) => {}
                (Node::Branch(a), Node::Branch(b)) if Arc::ptr_eq(a, b) => {}
                _ if bits == 0 => {
                    let [a, b] = [a, b].map(|node| if let Node::Page(items) = node { &items[..] } else { &[] });
                    found.extend(
                        (0..PAGE_ITEMS)
                            .filter(|&at| differ(a.get(at).unwrap_or(&default), b.get(at).unwrap_or(&default)))
                            .map(|at| page * PAGE_ITEMS + at),
                    );
                }
                _ => {
                    let [a, b] = [a, b].map(|node| if let Node::Branch(children) = node { &children[..] } else { &[] });
                    let bits = bits - LEVEL_BITS;
                    stack.extend((0..FANOUT).map(|at| {
                        (a.get(at).unwrap_or(&empty), b.get(at).unwrap_or(&empty), page + (at << bits), bits)
                    }));
                }
            }
        }
        found
    }

    /// Adds levels above the root until the tree has room for page number `page`.
    fn grow(&mut self, page: usize) {
        while page >> self.bits != 0 {
            (self.root, self.bits) = (Node::branch(std::mem::take(&mut self.root)), self.bits + LEVEL_BITS);
        }
    }

    /// The item at `at`. Missing nodes on its path are created, and shared ones are copied.
    pub(in crate::store) fn get_mut(&mut self, at: usize) -> &mut T {
        self.grow(at / PAGE_ITEMS);
        let (mut node, mut bits) = (&mut self.root, self.bits);
        loop {
            match node {
                Node::Empty if bits == 0 => *node = Node::Page(Arc::new(std::array::from_fn(|_| T::default()))),
                Node::Empty => *node = Node::branch(Node::Empty),
                Node::Page(items) => return &mut Arc::make_mut(items)[at % PAGE_ITEMS],
                Node::Branch(children) => {
                    bits -= LEVEL_BITS;
                    node = &mut Arc::make_mut(children)[((at / PAGE_ITEMS) >> bits) % FANOUT];
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_keeps_its_items_and_shares_the_untouched_ones() {
        let (mut now, positions) = (RadixArray::<u64>::default(), [0, 63, 64, 1 << 15, 1 << 33, 7]);
        let mut copies = Vec::new();
        for at in positions {
            copies.push(now.clone());
            *now.get_mut(at) = at as u64 + 1;
        }
        for (made, copy) in copies.iter().enumerate() {
            let mut later = positions[made..].to_vec();
            for mut found in [copy.differences(&now, u64::ne), now.differences(copy, u64::ne)] {
                found.sort_unstable();
                later.sort_unstable();
                assert_eq!(found, later);
            }
            for (turn, &at) in positions.iter().enumerate() {
                assert_eq!(copy.get(at).copied().unwrap_or(0), if turn < made { at as u64 + 1 } else { 0 });
            }
        }
        let same = |at| std::ptr::eq(copies[5].get(at).unwrap(), now.get(at).unwrap());
        assert!(same(64) && same(1 << 33) && !same(0));
    }
}
