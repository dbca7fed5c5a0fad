// A multiply-accumulator for flex mantissas, or for the E2M1 elements of MXFP4.
// Each clock adds one product to the sum, exactly.
module mac #(
    parameter integer A_BITS = 16,
    parameter integer B_BITS = 16,
    parameter integer SUM_BITS = 48,
    parameter IS_E2M1 = 0
) (
    input clock,
    // Whether this term starts a new sum.
    input is_first,
    input [A_BITS-1:0] a,
    input [B_BITS-1:0] b,
    output reg signed [SUM_BITS-1:0] sum
);
    // E2M1's values are whole numbers of halves: 0, 1, 2, 3, 4, 6, 8 and 12.
    function signed [SUM_BITS-1:0] halves_of(input [3:0] code);
        reg [3:0] magnitude;
        begin
            magnitude = code[2:1] == 0 ? code[0] : {1'b1, code[0]} << (code[2:1] - 1);
            halves_of = code[3] ? -magnitude : magnitude;
        end
    endfunction

    wire signed [SUM_BITS-1:0] left = IS_E2M1 ? halves_of(a[3:0]) : $signed(a);
    wire signed [SUM_BITS-1:0] right = IS_E2M1 ? halves_of(b[3:0]) : $signed(b);
    wire signed [SUM_BITS-1:0] product = left * right;

    always @(posedge clock) sum <= is_first ? product : sum + product;
endmodule
