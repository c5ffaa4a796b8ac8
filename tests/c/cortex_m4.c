/* Starts a Cortex-M4F under QEMU: the vector table, the floating-point unit, and then newlib. */
extern void _start(void);

static void reset(void) {
  *(volatile unsigned long *)0xE000ED88 |= 0xFUL << 20;
  __asm__ volatile("dsb\n isb");
  _start();
}

__attribute__((used, section(".vectors"))) static void (*const vectors[])(void) = {
    (void (*)(void))0x20100000, reset};
