//! A cache of decoding recipes for degraded reads. Reads of one size keep needing the same few.

use std::collections::HashMap;
use std::sync::Arc;

use mubfs_code::{Code, Recipe, Wanted};
use parking_lot::Mutex;

const BUDGET_BYTES: usize = 16 << 20;

#[derive(Default)]
struct KeptRecipes {
    recipes: HashMap<Wanted, Arc<Recipe>>,
    bytes: usize,
}

/// The recipes that were needed lately, all of one code.
#[derive(Default)]
pub struct Recipes(Mutex<KeptRecipes>);

impl Recipes {
    /// `None` if too few columns are present.
    pub fn get(&self, code: &Code, wanted: Wanted) -> Option<Arc<Recipe>> {
        if let Some(recipe) = self.0.lock().recipes.get(&wanted) {
            return Some(recipe.clone());
        }
        let recipe = Arc::new(code.recipe(&wanted).ok()?);
        let bytes = recipe.memory_bytes() + size_of::<Wanted>() + size_of_val(&wanted.planes[..]);
        let mut kept = self.0.lock();
        if kept.bytes + bytes > BUDGET_BYTES {
            *kept = KeptRecipes::default();
        }
        kept.bytes += bytes;
        kept.recipes.insert(wanted, recipe.clone());
        Some(recipe)
    }
}
