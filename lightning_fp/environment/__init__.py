"""The forces of the real world at a date: gravity, the Sun and Moon, sunlight and the air."""
