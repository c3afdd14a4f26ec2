"""The field trial of challenges: how soon a source is proven, and that no bystander is."""
