//! Pictures for the live encoder when it is given no clip: a landscape of noise that pans, under moving discs.
//!
//! They are made of whole numbers, so they are the same on every machine, and the same scene at every size.

use crate::pictures::Size;

/// Their size unless another is asked for.
pub(crate) const SIZE: Size = Size {
    width: 352,
    height: 288,
};
/// Each scene has this many pictures, and its own speed and detail.
const SCENE: u32 = 150;
/// The picture's width in the units of the scene.
const SPAN: u32 = 1 << 14;

fn hash(x: u32, y: u32) -> u32 {
    let mixed = x.wrapping_mul(0x9e37_79b1) ^ y.wrapping_mul(0x85eb_ca77);
    (mixed ^ mixed >> 15).wrapping_mul(0x2c1b_3c6d) >> 24
}

/// Noise from 0 to 255 that is smooth within cells of 2 to the power `shift`.
fn noise(x: u32, y: u32, shift: u32) -> u32 {
    let blend = |a: u32, b: u32, at: u32| {
        let part = at & ((1 << shift) - 1);
        (a * ((1 << shift) - part) + b * part) >> shift
    };
    let row = |cell| blend(hash(x >> shift, cell), hash((x >> shift) + 1, cell), x);
    blend(row(y >> shift), row((y >> shift) + 1), y)
}

/// Draws picture number `index` in `planes`.
pub(crate) fn draw(index: u32, size: Size, planes: &mut Vec<u8>) {
    let (scene, tick) = (index / SCENE % 1_000, index % SCENE);
    let (pan, detail) = (scene * SPAN + tick * 23 * (1 + scene % 3), 1 + scene % 2);
    let discs = [1, 2, 3].map(|n| ((n * 4_000 + tick * 61 * n) % SPAN, n * 3_300));
    let unit = |at: usize| at as u32 * SPAN / size.width as u32;
    let disc = |x: u32, y: u32| {
        let inside = |(cx, cy): &&(u32, u32)| {
            x.abs_diff(*cx).pow(2) + u32::min(y.abs_diff(*cy), SPAN).pow(2) < 1 << 20
        };
        discs.iter().find(inside).map(|(cx, _)| x + SPAN - cx)
    };
    let columns: Vec<u32> = (0..size.width).map(unit).collect();
    planes.clear();
    for y in (0..size.height).map(unit) {
        planes.extend(columns.iter().map(|&x| match disc(x, y) {
            Some(x) => (140 + noise(x, y, 8) / 3) as u8,
            None => (20 + (4 * noise(x + pan, y, 11) + detail * noise(x + pan, y, 7)) / 8) as u8,
        }));
    }
    for plane in [1, 2] {
        for y in (0..size.height).step_by(2).map(unit) {
            let tint = |x: &u32| (96 + noise(x + pan, y + plane * SPAN, 12) / 4) as u8;
            planes.extend(columns.iter().step_by(2).map(tint));
        }
    }
}

/// Their size at `height`, in their own shape unless they are given a `width`.
pub(crate) fn size(width: Option<u32>, height: u32) -> Size {
    let height = height as usize;
    let own = (height * SIZE.width / SIZE.height).next_multiple_of(2);
    let width = width.map_or(own, |width| width as usize);
    Size { width, height }
}
