/* Enough of a start for QEMU's mps2-an386 board: a vector table, and the FPU switched on before the C library starts. */
extern void _start(void);

static void reset(void)
{
    *(volatile unsigned long *)0xE000ED88 |= 0xFul << 20;
    __asm__ volatile("dsb\n isb");
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    unsigned long stack;
    void (*reset)(void);
} vectors = {0x20400000, reset};
