/* A tariff's prices are part of the state. Every step is one along a preview. */

#define PRICED (SIGNALS + SUMS)
#define preview_tables tables_0
#define preview_table planner_table_0

static void start_prices(${name}_design *s) {
  copy(PRICED, tariff_buy, s->buy);
  copy(PRICED, tariff_sell, s->sell);
  copy(PRICED, tariff_peak_paid, s->peak_paid);
  for (unsigned i = 0; i < sizeof s->priced_target_active / sizeof(int); i++) s->priced_target_active[i] = 0;
  for (unsigned i = 0; i < sizeof s->priced_plan_active / sizeof(int); i++) s->priced_plan_active[i] = 0;
}

static int may_price(int i, real buy, real sell) {
  return magnitude(buy) < RUNAWAY && magnitude(sell) < RUNAWAY && (tariff_buy[i] > tariff_sell[i] ? sell <= buy : sell == buy);
}

/* Lay the coming prices, or else the present ones. With no kink, a sell that is not given is the buy. */
static int lay_prices(const ${name}_design *s, const real *coming_buy, const real *coming_sell, int depth, real *buy, real *sell) {
  for (int i = 0, at = 0; i < PRICED; i++)
    for (int k = 0; k < depth; k++, at++) {
      buy[at] = coming_buy ? coming_buy[at] : s->buy[i];
      sell[at] = coming_sell ? coming_sell[at] : s->sell[i] == s->buy[i] ? buy[at] : s->sell[i];
      if (!may_price(i, buy[at], sell[at])) return 0;
    }
  return 1;
}

int ${name}_set_prices(${name}_state *s, const real *buy, const real *sell, const real *peak_paid) {
  real buys[PRICED], sells[PRICED];
  if (!lay_prices(s->designs, buy, sell, 1, buys, sells) || (peak_paid && !all_below(PRICED, peak_paid, RUNAWAY)))
    return ${NAME}_REFUSED;
  copy(PRICED, buys, s->designs[0].buy);
  copy(PRICED, sells, s->designs[0].sell);
  for (int i = 0; i < PRICED && peak_paid; i++) s->designs[0].peak_paid[i] = peak_paid[i];
  return ${NAME}_OK;
}

/* A forecast ends where it stops changing. A peak is not counted after that, or none could be shaved. */
static int known_samples(const real *forecast) {
  int count = 1;
  for (int at = 1; at < DISTURBANCES * DEPTH; at++)
    if (at % DEPTH >= count && forecast[at] != forecast[at - 1]) count = at % DEPTH + 1;
  return count > 1 ? count : DEPTH;
}
