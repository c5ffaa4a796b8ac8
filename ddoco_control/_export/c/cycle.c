
void ${name}_skip(${name}_state *s, long samples) {
  const int waves = sizeof cycle_turns / sizeof *cycle_turns;
  for (int w = 0; w < waves; w++) {
    const double angle = 2 * acos(-1.0) * fmod(cycle_turns[w] * (double)samples, 1);
    const real cosine = (real)cos(angle), sine = (real)sin(angle);
    for (int k = 0; k < DESIGNS; k++)
      for (int i = 0; i < OUTPUTS; i++) {
        real *wave = s->designs[k].vector + locals[k].tables->at_cycle + 2 * (i * waves + w);
        const real before = wave[0];
        wave[0] = cosine * before - sine * wave[1];
        wave[1] = sine * before + cosine * wave[1];
      }
  }
  for (int k = 0; k < DESIGNS; k++) {
    IN_FORCE(t, locals[k].tables, s->designs[k].vector);
    keep_input(t, s->designs[k].vector);
  }
}
