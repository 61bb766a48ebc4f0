// Arm's MPS2 with the AN386 image, a Cortex-M4, as QEMU emulates it. It has neither flash nor
// entropy, so both are files of the host, through semihosting.
#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_CLEAR_INTERRUPT REGISTER(0x4000400c)
#define UART_DIVIDER REGISTER(0x40004010)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_RELOAD REGISTER(0x40000008)
#define TIMER_EXPIRED REGISTER(0x4000000c)
#define NVIC_ENABLE REGISTER(0xe000e100)
#define NVIC_CLEAR_PENDING REGISTER(0xe000e280)
#define RESET_CONTROL REGISTER(0xe000ed0c)
#define COPROCESSOR_ACCESS REGISTER(0xe000ed88)

enum { UART_TX = 1, UART_RX = 2, UART_RX_INTERRUPT = 8, TIMER_ON = 1, TIMER_INTERRUPT = 8 };
// Those of the UART and the timer. They are never taken, and only end a sleep.
enum { INTERRUPTS = 1 << 0 | 1 << 8 };
enum { CLOCK_HZ = 25000000, PAGE_SIZE = 4096, PAGE_COUNT = 8 };

// Semihosting.
enum { SYS_OPEN = 1, SYS_WRITE = 5, SYS_READ = 6, SYS_SEEK = 10 };
enum { READING = 1, UPDATING = 3, WRITING = 4, CREATING = 7 };

static int console, flash_file, entropy_file;

static int host(int operation, uintptr_t a, uintptr_t b, uintptr_t c) {
  const uintptr_t arguments[] = {a, b, c};
  register int result __asm__("r0") = operation;
  register const uintptr_t *block __asm__("r1") = arguments;
  __asm__ volatile("bkpt 0xab" : "+r"(result) : "r"(block) : "memory");
  return result;
}

static size_t length(const char *text) {
  const char *end = text;
  while (*end) end++;
  return (size_t)(end - text);
}

static int open_file(const char *name, uintptr_t mode) {
  return host(SYS_OPEN, (uintptr_t)name, mode, length(name));
}

static bool transfer(int operation, int file, const void *bytes, size_t len) {
  return host(operation, (uintptr_t)file, (uintptr_t)bytes, len) == 0;
}

void board_print(const char *text) { transfer(SYS_WRITE, console, text, length(text)); }

void board_print_number(uint32_t number) {
  if (number >= 10) board_print_number(number / 10);
  board_print((char[]){(char)('0' + number % 10), 0});
}

static _Noreturn void fault(void) {
  board_print("fault; resetting\n");
  RESET_CONTROL = 0x05fa0004;
  for (;;) continue;
}

void board_entropy(uint8_t *out, size_t len) {
  if (!transfer(SYS_READ, entropy_file, out, len)) fault();
}

// Sleeps for up to a minute, or until the UART has one of these states.
static void nap(uint32_t ms, uint32_t uart_states) {
  TIMER_EXPIRED = 1;
  TIMER_RELOAD = ms * (CLOCK_HZ / 1000) + 1;
  TIMER_CONTROL = TIMER_ON | TIMER_INTERRUPT;
  for (;;) {
    UART_CLEAR_INTERRUPT = UART_RX;
    NVIC_CLEAR_PENDING = INTERRUPTS;
    if (TIMER_EXPIRED || UART_STATE & uart_states) break;
    __asm__ volatile("wfi");
  }
  TIMER_CONTROL = 0;
}

void board_sleep(uint32_t ms) {
  for (; ms > 60000; ms -= 60000) nap(60000, 0);
  nap(ms, 0);
}

// QEMU holds bytes back until they are read. A real UART needs an interrupt and a queue here.
static int32_t uart_read(void *context, uint8_t *out, size_t len, uint32_t timeout_ms) {
  (void)context;
  if (!(UART_STATE & UART_RX)) nap(timeout_ms, UART_RX);
  size_t count = 0;
  while (count < len && UART_STATE & UART_RX) out[count++] = (uint8_t)UART_DATA;
  return (int32_t)count;
}

static bool uart_write(void *context, const uint8_t *bytes, size_t len) {
  (void)context;
  for (size_t i = 0; i < len; i++) {
    while (UART_STATE & UART_TX) continue;
    UART_DATA = bytes[i];
  }
  return true;
}

const ringsum_link board_link = {.read = uart_read, .write = uart_write};

static bool seek(uint32_t offset) { return host(SYS_SEEK, (uintptr_t)flash_file, offset, 0) == 0; }

static bool flash_read(void *context, uint32_t offset, uint8_t *out, size_t len) {
  (void)context;
  return seek(offset) && transfer(SYS_READ, flash_file, out, len);
}

static bool flash_write(void *context, uint32_t offset, const uint8_t *bytes, size_t len) {
  (void)context;
  return seek(offset) && transfer(SYS_WRITE, flash_file, bytes, len);
}

static bool flash_erase(void *context, uint32_t offset) {
  uint8_t ones[256];
  for (size_t i = 0; i < sizeof ones; i++) ones[i] = 0xff;
  for (uint32_t at = 0; at < PAGE_SIZE; at += sizeof ones) {
    if (!flash_write(context, offset + at, ones, sizeof ones)) return false;
  }
  return true;
}

const ringsum_flash board_flash = {
    .page_size = PAGE_SIZE,
    .page_count = PAGE_COUNT,
    .read = flash_read,
    .write = flash_write,
    .erase = flash_erase,
};

extern uint32_t _stack_end[], _stack_start[], __sidata[], __sdata[], __edata[], __sbss[], __sheap[];
int main(void);
void reset(void);

void reset(void) {
  COPROCESSOR_ACCESS = 0xfu << 20;
  __asm__ volatile("cpsid i; dsb; isb" ::: "memory");
  for (uint32_t *to = __sdata, *from = __sidata; to < __edata;) *to++ = *from++;
  for (uint32_t *to = __sbss; to < __sheap;) *to++ = 0;
  // Painted, so that its peak can be measured.
  for (volatile uint32_t *to = _stack_end; to < (uint32_t *)((uintptr_t)_stack_start - 256);) {
    *to++ = 0xcccccccc;
  }

  UART_DIVIDER = CLOCK_HZ / 115200;
  UART_CONTROL = UART_TX | UART_RX | UART_RX_INTERRUPT;
  NVIC_ENABLE = INTERRUPTS;
  console = open_file(":tt", WRITING);
  entropy_file = open_file("/dev/urandom", READING);
  flash_file = open_file("flash.bin", UPDATING);
  if (flash_file < 0) {
    flash_file = open_file("flash.bin", CREATING);
    for (uint32_t page = 0; page < PAGE_COUNT; page++) flash_erase(NULL, page * PAGE_SIZE);
  }
  main();
  board_sleep(1000);
  fault();
}

__attribute__((section(".vectors"), used)) static const struct {
  uint32_t *stack;
  void (*reset)(void), (*nmi)(void), (*hard_fault)(void);
} vectors = {_stack_start, reset, fault, fault};
