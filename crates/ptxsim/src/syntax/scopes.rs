//! The names of registers and labels, which hold only inside the braces that declare them.

use std::collections::HashMap;

use super::types::Type;
use crate::error::{Result, bail};

#[derive(Default)]
struct Scope<'a> {
    parent: Option<usize>,
    /// A family such as `%r<10>` is kept as its prefix, type and count. Its members get ids when they are
    /// used.
    families: HashMap<&'a str, (Type, usize)>,
    registers: HashMap<&'a str, usize>,
    /// The statement that each label stands before.
    labels: HashMap<&'a str, usize>,
    /// The labels in each `.branchtargets` table.
    tables: HashMap<&'a str, Vec<&'a str>>,
}

pub struct Scopes<'a> {
    all: Vec<Scope<'a>>,
    /// The scope that the parser is in.
    pub current: usize,
    /// The type of each register, by its id.
    pub register_types: Vec<Type>,
}

impl Default for Scopes<'_> {
    fn default() -> Self {
        Self { all: vec![Scope::default()], current: 0, register_types: Vec::new() }
    }
}

impl<'a> Scopes<'a> {
    pub fn open(&mut self) {
        self.all.push(Scope { parent: Some(self.current), ..Scope::default() });
        self.current = self.all.len() - 1;
    }

    /// Returns whether the kernel's body is still open.
    pub fn close(&mut self) -> bool {
        let parent = self.all[self.current].parent;
        self.current = parent.unwrap_or(0);
        parent.is_some()
    }

    pub fn declare_register(&mut self, name: &'a str, ty: Type) {
        self.add_register(self.current, name, ty);
    }

    pub fn declare_family(&mut self, prefix: &'a str, ty: Type, count: usize) {
        self.all[self.current].families.insert(prefix, (ty, count));
    }

    pub fn declare_label(&mut self, name: &'a str, statement: usize) -> Result<()> {
        if self.all[self.current].labels.insert(name, statement).is_some() {
            bail!("the label `{name}` is defined twice");
        }
        Ok(())
    }

    pub fn declare_table(&mut self, name: &'a str, labels: Vec<&'a str>) {
        self.all[self.current].tables.insert(name, labels);
    }

    /// The id of the register that `name` means in the current scope.
    pub fn register(&mut self, name: &'a str) -> Option<usize> {
        let prefix = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
        let number = name[prefix.len()..].parse().unwrap_or(usize::MAX);
        let mut index = self.current;
        loop {
            let scope = &self.all[index];
            if let Some(&id) = scope.registers.get(name) {
                return Some(id);
            }
            match scope.families.get(prefix) {
                Some(&(ty, count)) if number < count => return Some(self.add_register(index, name, ty)),
                _ => index = scope.parent?,
            }
        }
    }

    pub fn label(&self, scope: usize, name: &str) -> Result<usize> {
        match self.outwards(scope).find_map(|scope| scope.labels.get(name)) {
            Some(&statement) => Ok(statement),
            None => bail!("the label `{name}` is not defined"),
        }
    }

    pub fn table(&self, scope: usize, name: &str) -> Result<Vec<usize>> {
        match self.outwards(scope).find_map(|scope| scope.tables.get(name)) {
            Some(labels) => labels.iter().map(|label| self.label(scope, label)).collect(),
            None => bail!("the table `{name}` is not defined"),
        }
    }

    fn outwards(&self, scope: usize) -> impl Iterator<Item = &Scope<'a>> {
        std::iter::successors(self.all.get(scope), |scope| self.all.get(scope.parent?))
    }

    fn add_register(&mut self, scope: usize, name: &'a str, ty: Type) -> usize {
        let id = self.register_types.len();
        self.register_types.push(ty);
        self.all[scope].registers.insert(name, id);
        id
    }
}
