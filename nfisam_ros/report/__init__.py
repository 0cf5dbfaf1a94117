"""What a run means to the people who use its map: a verdict, the accuracy to expect, and one page that shows it all."""
