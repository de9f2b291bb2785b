/* Runs an exported model on QEMU's mps2-an386 board, a Cortex-M4F, and prints 32-bit words in hex:
 * the outputs, then the clock ticks of the run and of a loop of known length, then the bytes of
 * state and of stack. cortex_m4.py writes inputs.h and reads the words. */
#include <stdint.h>
#include <string.h>

#include "inputs.h"
#include "plant.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICKS_LEFT REGISTER(0xE000E018)
#define TICK_MASK 0xFFFFFFu

enum { WRITE_TEXT = 0x04, EXIT = 0x18, STACK_WORDS = 4096, PAINT = 0x5A5A5A5A };

static uint32_t stack[STACK_WORDS] __attribute__((aligned(8)));
static float outputs[STEPS];
static plant_state state;

static void ask_host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t word)
{
    char text[] = "00000000\n";
    for (int i = 7; i >= 0; i--, word >>= 4) text[i] = "0123456789abcdef"[word & 15];
    ask_host(WRITE_TEXT, text);
}

__attribute__((noinline)) static void measure(void)
{
    uint32_t *top, loops = KNOWN_INSTRUCTIONS / 2, word;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    volatile uint32_t *deepest = stack;
    for (volatile uint32_t *at = stack; at < top; at++) *at = PAINT;
    plant_init(&state, start, NULL);

    uint32_t first = TICKS_LEFT;
    for (int t = 0; t < STEPS; t++) plant_step(&state, inputs + t, outputs + t);
    uint32_t second = TICKS_LEFT;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(loops) : : "cc");
    uint32_t third = TICKS_LEFT;
    while (*deepest == PAINT) deepest++;

    for (int t = 0; t < STEPS; t++) memcpy(&word, outputs + t, sizeof word), print(word);
    print((first - second) & TICK_MASK);
    print((second - third) & TICK_MASK);
    print(sizeof state);
    print((uint32_t)(top - deepest) * sizeof *top);
}

void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    TICK_RELOAD = TICK_MASK;
    TICK_CONTROL = 5; /* on, at the processor's clock */
    measure();
    ask_host(EXIT, (const void *)0x20026); /* "the application has ended" */
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack_top;
    void (*reset)(void);
} vectors = {stack + STACK_WORDS, reset};
